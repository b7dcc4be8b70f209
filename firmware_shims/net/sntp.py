"""The time from an NTP server (RFC 4330). Unlike the firmware's ntptime, it does not stop other tasks."""

import asyncio
from os import urandom

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_SIZE = 48
_YEAR_1970 = 2208988800
_LOOKS = 50
_PAUSE = 0.1  # seconds


def seconds_in(reply: bytes, nonce: bytes) -> "int | None":
    """None unless a synchronised server answers our own request."""
    if len(reply) < _SIZE or reply[24:32] != nonce:
        return None
    if reply[0] >> 6 == 3 or reply[0] & 7 != 4 or not 1 <= reply[1] <= 15:
        return None
    # The count wraps in 2036, and this reads it rightly until 2106.
    return (int.from_bytes(reply[40:44], "big") - _YEAR_1970) % (1 << 32)


async def ask(host: str, port: int) -> "int | None":
    """Seconds since 1970, or None without a good answer in five seconds."""
    socket: "Any" = __import__("socket")
    nonce = urandom(8)
    address = socket.getaddrinfo(host, port, 0, socket.SOCK_DGRAM)[0]
    link = socket.socket(address[0], socket.SOCK_DGRAM)
    try:
        link.setblocking(False)
        link.sendto(b"\x23" + bytes(39) + nonce, address[-1])
        for _ in range(_LOOKS):
            await asyncio.sleep(_PAUSE)
            try:
                seconds = seconds_in(link.recv(_SIZE), nonce)
            except OSError:
                continue
            if seconds:
                return seconds
        return None
    finally:
        link.close()
