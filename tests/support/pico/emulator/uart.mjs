// UART1, with queues of 32 bytes that move at the baud rate and overflow as the real ones do.
import { addPeripheral, mcu, options, trace } from './chip.mjs';
import { Terminal } from './terminal.mjs';

const [DATA, FLAGS, DIVISOR, FRACTION, MASK, RAISED, PENDING, CLEAR] = [0, 0x18, 0x24, 0x28, 0x38, 0x3c, 0x40, 0x44];
const [BUSY, RX_EMPTY, TX_FULL, TX_EMPTY] = [0x08, 0x10, 0x20, 0x80]; // flags
const [RX_LEVEL, TX_LEVEL, RX_TIMEOUT] = [0x10, 0x20, 0x40]; // interrupts
const [IRQ, DEPTH, THRESHOLD, TIMEOUT_BYTES] = [21, 32, 4, 4];

const terminal = new Terminal('uart', options.uart);
const [received, sending] = [[], []];
const byteTime = mcu.clock.createAlarm(moveOneByte);
let [raised, mask, divisor, fraction, quietBytes, isMoving] = [0, 0, 0, 0, 0, false];

function update() {
  mcu.setInterrupt(IRQ, Boolean(raised & mask));
  if (!divisor) terminal.input.length = 0;
  const hasWork = sending.length || terminal.input.length || (received.length && quietBytes < TIMEOUT_BYTES);
  if (hasWork && !isMoving) {
    isMoving = true;
    byteTime.schedule((10 * 16e9 * (divisor + fraction / 64)) / mcu.clkPeri); // ten bits of 16 clocks
  }
}

function moveOneByte() {
  isMoving = false;
  if (sending.length) {
    terminal.output.push(sending.shift());
    if (sending.length === THRESHOLD) raised |= TX_LEVEL;
  }
  if (terminal.input.length) {
    const byte = terminal.input.shift();
    if (received.length < DEPTH) received.push(byte);
    else trace('overrun');
    if (received.length >= THRESHOLD) raised |= RX_LEVEL;
    quietBytes = 0;
  } else if (received.length && ++quietBytes === TIMEOUT_BYTES) {
    raised |= RX_TIMEOUT;
  }
  update();
}

function read(offset) {
  if (offset === FLAGS) {
    const full = sending.length >= DEPTH ? TX_FULL : 0;
    return (sending.length ? BUSY : TX_EMPTY) | full | (received.length ? 0 : RX_EMPTY);
  }
  if (offset !== DATA) return { [RAISED]: raised, [PENDING]: raised & mask }[offset];
  const byte = received.shift() ?? 0;
  if (received.length < THRESHOLD) raised &= ~RX_LEVEL;
  if (!received.length) raised &= ~RX_TIMEOUT;
  update();
  return byte;
}

function write(offset, value, rawValue) {
  if (offset === DATA && sending.push(value & 0xff) > THRESHOLD) raised &= ~TX_LEVEL;
  if (offset === DIVISOR) divisor = value;
  if (offset === FRACTION) fraction = value;
  if (offset === MASK) mask = value;
  if (offset === CLEAR) raised &= ~rawValue;
  update();
}

export function serveUart() {
  if (!divisor) return;
  terminal.transfer();
  update();
}

addPeripheral(0x40038000, read, write);
