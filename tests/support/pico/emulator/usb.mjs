// The USB console. DTR follows whether the port is open, as on Linux.
import { mcu, options, rp2040js, trace } from './chip.mjs';
import { Terminal } from './terminal.mjs';

const QUEUE_SIZE = 512;
const SETUP_NANOS = 20e6; // for the firmware to deal with one setup packet
const DTR_AND_RTS = 3;

const terminal = new Terminal('usb', options.usb);
const cdc = new rp2040js.USBCDC(mcu.usbCtrl);
let lastSetup = Infinity;
let dtr = true;

cdc.onSerialData = (data) => terminal.output.push(...data);
cdc.onDeviceConnected = () => {
  lastSetup = mcu.clock.nanos;
  trace('enumerated');
};

// Whether `options.typing` is being typed: as fast as the board takes it, from the moment that it can.
export function isTyping() {
  return Boolean(options.typing) && mcu.clock.nanos < options.typing_ms * 1e6;
}

export function serveUsb() {
  if (lastSetup === Infinity) return;
  terminal.transfer();
  if (isTyping() && cdc.txFIFO.empty) terminal.input.push(...Buffer.from(options.typing, 'latin1'));
  const isOpen = terminal.isOpen || Boolean(options.listening);
  if (dtr !== isOpen && mcu.clock.nanos > lastSetup + SETUP_NANOS) {
    [dtr, lastSetup] = [isOpen, mcu.clock.nanos];
    cdc.cdcSetControlLineState(dtr ? DTR_AND_RTS : 0);
  }
  const packet = terminal.input.splice(0, QUEUE_SIZE - cdc.txFIFO.itemCount);
  if (!packet.length) return;
  const last = packet.pop(); // only this one starts a transfer, so they travel together
  packet.forEach((byte) => cdc.txFIFO.push(byte));
  cdc.sendSerialByte(last);
}
