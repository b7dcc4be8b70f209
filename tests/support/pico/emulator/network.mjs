// In place of Wi-Fi: TCP to this machine's loopback, behind registers that no real chip has.
// The board's side is ../board_socket.py. It writes the arguments, and then reads the register of an operation.
import net from 'node:net';
import { addPeripheral, mcu, trace } from './chip.mjs';

const [HANDLE, ADDRESS, SIZE] = [0, 4, 8];
const [CONNECT, RECEIVE, SEND, POLL, CLOSE, TIME] = [12, 16, 20, 24, 28, 32];
const [WOULD_BLOCK, FAILED] = [0x100000, 0x100001];
const [POLLIN, POLLOUT, POLLERR] = [1, 4, 8];

const given = {};
const connections = new Map();
let lastHandle = 0;

function connect(port) {
  trace('connect', { port });
  const socket = net.connect({ host: '127.0.0.1', port, noDelay: true });
  const connection = { socket, unread: Buffer.alloc(0), hasEnded: false, hasFailed: false };
  socket.on('data', (data) => (connection.unread = Buffer.concat([connection.unread, data])));
  socket.on('end', () => (connection.hasEnded = true));
  socket.on('error', () => (connection.hasFailed = true));
  connections.set(++lastHandle, connection);
  return lastHandle;
}

function receive(connection, address, size) {
  const data = connection.unread.subarray(0, size);
  if (!data.length) return connection.hasFailed ? FAILED : connection.hasEnded ? 0 : WOULD_BLOCK;
  connection.unread = connection.unread.subarray(size);
  data.forEach((byte, i) => mcu.writeUint8(address + i, byte));
  return data.length;
}

function send({ socket }, address, size) {
  if (!socket.writable) return FAILED;
  socket.write(Uint8Array.from({ length: size }, (_, i) => mcu.readUint8(address + i)));
  return size;
}

function poll({ socket, unread, hasEnded, hasFailed }) {
  if (hasFailed) return POLLERR;
  return (unread.length || hasEnded ? POLLIN : 0) | (socket.connecting ? 0 : POLLOUT);
}

function close({ socket }) {
  socket.destroySoon();
  connections.delete(given[HANDLE]);
  return 0;
}

const OPERATIONS = { [RECEIVE]: receive, [SEND]: send, [POLL]: poll, [CLOSE]: close };

function carryOut(operation) {
  if (operation === TIME) return Math.floor(Date.now() / 1000);
  if (operation === CONNECT) return connect(given[HANDLE]);
  const connection = connections.get(given[HANDLE]);
  return connection ? OPERATIONS[operation](connection, given[ADDRESS], given[SIZE]) : FAILED;
}

addPeripheral(0x400f0000, carryOut, (offset, value) => (given[offset] = value));
