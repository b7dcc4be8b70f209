"""Making a TCP connection without stopping other tasks. MicroPython only.

asyncio's own way leaves the socket open when it fails, and an ESP32 has ten for everything.
"""

import asyncio
import select

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_ADDRESSES = 4

_EINPROGRESS = (115, 119, 36)  # Linux and rp2, ESP32, macOS
_LOOKS = 1500  # for 30 seconds at one address
_PAUSE = 0.02


def events(link: "Any", wanted: int) -> int:
    """Those of `wanted` that have come, and any failure."""
    poll: "Any" = select.poll()
    poll.register(link, wanted)
    return sum(found[1] for found in poll.poll(0))


async def connect(host: str, port: int) -> "Any":
    """A non-blocking socket to the first address of `host` that answers, or OSError."""
    socket: "Any" = __import__("socket")
    failure = OSError("the name has no address")
    # The firmware has no resolver that does not block.
    for address in socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)[:MAX_ADDRESSES]:
        link = None
        try:
            link = socket.socket(address[0], address[1], address[2])
            await _reach(link, address[-1])
            connected, link = link, None
            return connected
        except OSError as error:
            failure = error
        finally:
            if link:
                link.close()
    raise failure


async def _reach(link: "Any", address: object) -> None:
    link.setblocking(False)
    try:
        link.connect(address)
    except OSError as error:
        if error.args[0] not in _EINPROGRESS:
            raise
    for _ in range(_LOOKS):
        found = events(link, select.POLLOUT)
        if found == select.POLLOUT:
            return
        if found:
            raise OSError("the connection was refused, or has no route")
        await asyncio.sleep(_PAUSE)
    raise OSError("no answer in time")
