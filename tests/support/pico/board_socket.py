"""The `socket` module of the emulated Pico W, which has no Wi-Fi. Every address is this machine's loopback.

It makes TCP connections only, through the registers of emulator/network.mjs. TLS is the firmware's own.
"""

import io
import time

from machine import mem32
from uctypes import addressof

AF_INET, SOCK_STREAM = 2, 1

_HANDLE, _ADDRESS, _SIZE = 0x400F0000, 0x400F0004, 0x400F0008
_CONNECT, _RECEIVE, _SEND, _POLL, _CLOSE, _TIME = range(0x400F000C, 0x400F0024, 4)
_WOULD_BLOCK, _FAILED = 0x100000, 0x100001
_STREAM_POLL, _STREAM_CLOSE = 3, 4
_POLLERR = 8
_ECONNRESET, _EINPROGRESS = 104, 115


def host_time():
    """This machine's time, for a test to set the board's clock by."""
    return mem32[_TIME]


def getaddrinfo(host, port, *_):
    return [(AF_INET, SOCK_STREAM, 0, "", (host, port))]


class socket(io.IOBase):  # noqa: N801 (the firmware's name)
    def __init__(self, *_):
        self._handle, self._blocks = 0, True

    def setblocking(self, blocks):
        self._blocks = blocks

    def settimeout(self, seconds):
        self._blocks = seconds != 0

    def connect(self, address):
        mem32[_HANDLE] = address[1]
        self._handle = mem32[_CONNECT]
        if not self._blocks:
            raise OSError(_EINPROGRESS)

    def readinto(self, buffer):
        return self._move(_RECEIVE, buffer)

    def read(self, size):
        buffer = bytearray(size)
        count = self._move(_RECEIVE, buffer)
        return None if count is None else bytes(buffer[:count])

    def write(self, data):
        return self._move(_SEND, data)

    def close(self):
        self.ioctl(_STREAM_CLOSE, 0)

    def ioctl(self, request, events):
        mem32[_HANDLE] = self._handle
        if request == _STREAM_POLL:
            return mem32[_POLL] & (events | _POLLERR)
        return mem32[_CLOSE] & 0 if request == _STREAM_CLOSE else -1

    def _move(self, operation, buffer):
        while True:
            mem32[_HANDLE], mem32[_ADDRESS], mem32[_SIZE] = self._handle, addressof(buffer), len(buffer)
            count = mem32[operation]
            if count == _FAILED:
                raise OSError(_ECONNRESET)
            if count != _WOULD_BLOCK:
                return count
            if not self._blocks:
                return None
            time.sleep_ms(5)
