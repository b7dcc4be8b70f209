// The RP2040 of rp2040js, its trace, and the ways in which a power-on ends.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';

export const options = JSON.parse(process.argv[2]);
export const rp2040js = createRequire(import.meta.url)(`${options.component}/rp2040js/dist/cjs`);
export const mcu = new rp2040js.RP2040();
export const EXIT = { reset: 10, cut: 11, fault: 12 };
export const STACK_TOP = 0x20042000;
export const lowestStack = new Int32Array([STACK_TOP]);

// `ms` is emulated time, and `stack` the most bytes of C stack that have been in use so far.
export function trace(kind, details) {
  const event = { kind, ms: mcu.clock.nanos / 1e6, stack: STACK_TOP - lowestStack[0], ...details };
  fs.writeSync(options.trace, `${JSON.stringify(event)}\n`);
}

export function end(status, why) {
  trace('end', { why, pc: mcu.core.PC.toString(16) });
  process.exit(status);
}

// A register for which `read` gives nothing reads as what was last written to it.
export function addPeripheral(base, read, write) {
  const peripheral = new rp2040js.BasePeripheral(mcu, base.toString(16));
  const written = {};
  peripheral.readUint32 = (offset) => read(offset) ?? written[offset] ?? 0;
  peripheral.writeUint32 = (offset, value) => {
    written[offset] = value;
    write?.(offset, value, peripheral.rawWriteValue);
  };
  mcu.peripherals[base >>> 12] = peripheral;
}

function faultOnUnalignedAccess() {
  const masks = { readUint32: 3, writeUint32: 3, readUint16: 1, writeUint16: 1 };
  for (const [name, mask] of Object.entries(masks)) {
    const access = mcu[name].bind(mcu);
    mcu.core[name] = (address, value) =>
      address & mask ? end(EXIT.fault, `unaligned ${name}`) : access(address, value);
  }
}

// The ring oscillator, whose RANDOMBIT is all that os.urandom has.
function addRandomBit() {
  const [STATUS, RANDOMBIT, STABLE_AND_ENABLED] = [0x18, 0x1c, 0x80001000];
  let pool = [];
  addPeripheral(0x40060000, (offset) => {
    if (offset === STATUS) return STABLE_AND_ENABLED;
    if (offset !== RANDOMBIT) return undefined;
    if (!pool.length) pool = [...randomBytes(4096)];
    return options.stuck_random ?? pool.pop() & 1;
  });
}

mcu.logger = { debug() {}, info() {}, warn() {}, error() {} };
console.warn = () => {}; // rp2040js remarks on each use of the second core's mailbox
mcu.loadBootrom(new Uint32Array(new Uint8Array(fs.readFileSync(`${options.component}/bootrom.bin`)).buffer));
mcu.onBreak = () => end(EXIT.fault, 'breakpoint');
const watchdog = mcu.peripherals[0x40058];
watchdog.onWatchdogTrigger = () => end(EXIT.reset, watchdog.reason === 1 ? 'watchdog' : 'reset');
faultOnUnalignedAccess();
addRandomBit();
