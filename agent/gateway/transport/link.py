"""An authenticated session with one device."""

import asyncio
import secrets
from collections.abc import Mapping
from typing import Any

from agent.core import cbor
from agent.core.acme.replies import quoted
from agent.core.errors import TryLater
from agent.core.link import verbs
from agent.core.link.frames import MAX_CHUNK, MIN_CHUNK
from agent.core.link.session import NONCE_SIZE, TAG_SIZE, VERSION, Session

from ..errors import DeviceError, Rejected, Silent
from ..fleet import Identity, link_key
from .channel import Channel, Timing

MAX_GREETING = 4096  # bytes, all that a stranger can make the gateway hold
MAX_MESSAGE = 65536


class Link:
    def __init__(
        self, channel: Channel, session: Session, identity: Identity, chunk: int, limit: int, timing: Timing
    ) -> None:
        self.channel = channel
        self.identity = identity
        self._session = session
        self._chunk = chunk
        self._limit = limit
        self._timing = timing

    async def ask(
        self, verb: str, *arguments: object, key_index: int = 0, discard: bool = False
    ) -> dict[int | str, Any]:
        """The device's reply. Arguments become members 1, 2 and 3; None is left out."""
        given = {**dict(enumerate((verb, *arguments))), 4: key_index or None, 5: discard or None}
        members = {number: value for number, value in given.items() if value is not None}
        body = cbor.dumps(members)
        if len(body) + TAG_SIZE > self._limit:
            raise DeviceError(f"`{verb}` needs {len(body) + TAG_SIZE} bytes; the device takes {self._limit}")
        try:
            async with asyncio.timeout(self._timing.request):
                message = await self.channel.request(self._session.seal(body), self._chunk, MAX_MESSAGE)
            reply = cbor.loads(self._session.open(message))
        except TimeoutError:
            raise Silent(f"it did not finish `{verb}`") from None
        except ValueError as error:
            raise Rejected(str(error)) from None
        if not isinstance(reply, dict):
            raise Rejected("its reply is not a map")
        if 0 in reply:
            text = f"the device could not do `{verb}`: {quoted(reply.get(1))}"
            raise TryLater(text) if reply[0] == verbs.BUSY else DeviceError(text)
        return reply


async def connect(channel: Channel, fleets: Mapping[bytes, bytes], timing: Timing) -> Link:
    """Greet whatever is on the line. `fleets` has the fleet secrets by their ids."""
    hello = cbor.dumps({1: VERSION, 2: secrets.token_bytes(NONCE_SIZE)})
    try:
        async with asyncio.timeout(timing.greeting):
            message = await channel.open(hello, MAX_GREETING)
    except TimeoutError:
        raise Silent("no device answers") from None
    greeting = message[:-TAG_SIZE]
    identity, chunk, limit = _read_greeting(greeting)
    if identity.fleet not in fleets:
        raise Rejected(
            f"it says it is {identity.serial} of fleet {identity.fleet[:8].hex()}: no such secret here"
        )
    session = Session(link_key(fleets[identity.fleet], identity.encoded), hello, greeting)
    try:
        session.open(message)
    except ValueError:
        raise Rejected(f"it says it is {identity.serial}, but lacks that link key") from None
    return Link(channel, session, identity, min(chunk, MAX_CHUNK), limit, timing)


def _read_greeting(greeting: bytes) -> tuple[Identity, int, int]:
    try:
        match cbor.loads(greeting):
            case {1: int(version)} if version != VERSION:
                raise Rejected(f"it speaks version {version} of the link; this gateway speaks {VERSION}")
            case {1: int(), 2: bytes(), 3: bytes(identity), 4: int(chunk), 5: int(limit)} if (
                chunk >= MIN_CHUNK
            ):
                return Identity.parse(identity), chunk, limit
    except ValueError:
        pass
    raise Rejected("its greeting cannot be read")
