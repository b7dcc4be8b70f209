// The Pico's W25Q16JV behind the SSI, driven by the boot ROM's own routines.
// Each write goes through to a file, so killing this process is a power cut.
import fs from 'node:fs';
import { addPeripheral, end, EXIT, mcu, options, trace } from './chip.mjs';

const [PROGRAM, ERASE_SECTOR, READ_STATUS_2, UNIQUE_ID, JEDEC_ID, ERASE_BLOCK] = [0x02, 0x20, 0x35, 0x4b, 0x9f, 0xd8];
const QUAD_ENABLED = 2;
const [PROGRAM_NANOS, ERASE_NANOS] = [0.4e6, 45e6]; // the data sheet's typical times

const image = fs.openSync(options.flash, 'r+');
const chipId = Buffer.from(options.chip_id, 'hex');
let command = null; // the bytes since the chip was selected
let answers = [];
let writes = 0;

function exchange(byte) {
  if (!command) return QUAD_ENABLED; // the second-stage loader leaves selecting to the SSI
  const index = command.push(byte) - 1;
  if (command[0] === UNIQUE_ID) return chipId[index - 5] ?? 0;
  if (command[0] === JEDEC_ID) return [0, 0xef, 0x40, 0x15][index] ?? 0;
  return command[0] === READ_STATUS_2 ? QUAD_ENABLED : 0;
}

// The write numbered `cut_at_write` gets half way, and then the power fails.
function carryOut([operation, high, middle, low, ...data]) {
  const size = { [PROGRAM]: data.length, [ERASE_SECTOR]: 4096, [ERASE_BLOCK]: 65536 }[operation];
  if (!size) return;
  const address = (high << 16) | (middle << 8) | low;
  const isTorn = ++writes === options.cut_at_write;
  const done = isTorn ? size >> 1 : size;
  for (let i = 0; i < done; i++) {
    mcu.flash[address + i] = operation === PROGRAM ? mcu.flash[address + i] & data[i] : 0xff;
  }
  fs.writeSync(image, mcu.flash, address, done, address);
  trace(operation === PROGRAM ? 'program' : 'erase', { address });
  if (isTorn) end(EXIT.cut, 'power cut');
  mcu.clock.tick(operation === PROGRAM ? PROGRAM_NANOS : ERASE_NANOS);
}

function addChipSelect() {
  const [SS_CTRL, DRIVEN_LOW] = [0x0c, 2];
  addPeripheral(0x40018000, () => undefined, (offset, value) => {
    if (offset !== SS_CTRL) return;
    if (((value >> 8) & 3) === DRIVEN_LOW) {
      command ??= [];
    } else if (command) {
      carryOut(command);
      command = null;
    }
  });
}

function addSsi() {
  const [ENABLE, TX_LEVEL, RX_LEVEL, STATUS, DATA] = [0x08, 0x20, 0x24, 0x28, 0x60];
  const [TX_EMPTY, RX_NOT_EMPTY] = [6, 8];
  const read = (offset) => {
    switch (offset) {
      case DATA: return answers.shift() ?? 0;
      case TX_LEVEL: return 0;
      case RX_LEVEL: return answers.length;
      case STATUS: return TX_EMPTY | (answers.length ? RX_NOT_EMPTY : 0);
      default: return undefined;
    }
  };
  addPeripheral(0x18000000, read, (offset, value) => {
    if (offset === DATA) answers.push(exchange(value & 0xff));
    if (offset === ENABLE) answers = [];
  });
}

mcu.flash.set(fs.readFileSync(options.flash));
addChipSelect();
addSsi();
