// One power-on of a Raspberry Pi Pico. Its one argument is JSON, from ../board.py.
// Work is done as fast as this machine can, and idle time passes at the real rate, times `options.pace`.
import { setImmediate, setTimeout } from 'node:timers/promises';
import { lowestStack, mcu, options } from './chip.mjs';
import './flash.mjs';
import './network.mjs';
import { runThumb } from './thumb.mjs';
import { serveUart } from './uart.mjs';
import { isTyping, serveUsb } from './usb.mjs';

const { clock, core } = mcu;
const SP = 13;
const [TURN_NANOS, TYPING_TURN_NANOS, NAP_NANOS] = [1e6, 1e5, 4e6];

// Returns how much of the time the core slept.
function runFor(nanos) {
  const [until, cycleNanos] = [clock.nanos + nanos, 1e9 / mcu.clkSys];
  let idle = 0;
  while (clock.nanos < until) {
    if (core.waiting) {
      const step = Math.min(clock.nextAlarm ? clock.nanosToNextAlarm : Infinity, until - clock.nanos);
      idle += step;
      clock.tick(step);
      continue;
    }
    let cycles = 0;
    while (cycles < 256 && !core.waiting) {
      if (!core.interruptsUpdated) cycles += runThumb(1024);
      cycles += core.executeInstruction();
      lowestStack[0] = Math.min(lowestStack[0], core.registers[SP] || lowestStack[0]);
    }
    clock.tick(cycles * cycleNanos);
  }
  return idle;
}

Error.stackTraceLimit = 0; // each look at a silent terminal throws
core.PC = 0x10000000;
const parent = process.ppid;
for (let owed = 0; process.ppid === parent; ) {
  owed += runFor(isTyping() ? TYPING_TURN_NANOS : TURN_NANOS) * (options.pace ?? 1);
  serveUsb();
  serveUart();
  await (owed < NAP_NANOS ? setImmediate() : setTimeout(owed / 1e6));
  if (owed >= NAP_NANOS) owed = 0;
}
process.exit();
