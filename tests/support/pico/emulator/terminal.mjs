// The master of a pseudo-terminal. The trace has what crosses it, as NAME> to the board and NAME< from it.
import fs from 'node:fs';
import { trace } from './chip.mjs';

const READ_SIZE = 256;

export class Terminal {
  input = [];
  output = [];
  isOpen = false;
  #buffer = Buffer.alloc(READ_SIZE);

  constructor(name, descriptor) {
    this.name = name;
    this.descriptor = descriptor;
  }

  transfer() {
    if (this.input.length < READ_SIZE) this.#read();
    if (this.output.length) this.#write();
  }

  #read() {
    try {
      const data = this.#buffer.subarray(0, fs.readSync(this.descriptor, this.#buffer));
      this.input.push(...data);
      this.isOpen = true;
      trace(`${this.name}>`, { data: data.toString('latin1') });
    } catch (error) {
      this.isOpen = error.code === 'EAGAIN'; // it is EIO while nobody has the other end open
    }
  }

  #write() {
    const data = Buffer.from(this.output.splice(0));
    trace(`${this.name}<`, { data: data.toString('latin1') });
    try {
      if (this.isOpen) fs.writeSync(this.descriptor, data);
    } catch {
      // As on a real line, what nobody reads is lost.
    }
  }
}
