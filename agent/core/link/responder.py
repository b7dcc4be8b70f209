"""The device's end. It answers each frame with one frame, and has no timers: the gateway retransmits."""

from os import urandom

from .. import cbor
from .frames import LAST, LOST, MAX_CHUNK, MORE, NEXT, OPEN, TO_DEVICE, TO_GATEWAY, Parser, chunk_for, encode
from .session import NONCE_SIZE, VERSION, Session
from .verbs import Verbs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .interfaces import Device

BOARD_MESSAGE = 16384  # twice an ML-DSA-87 certificate


class Responder:
    """`buffer` is the bytes that the port can hold unread, and `limit` the longest message to accept."""

    def __init__(
        self,
        device: "Device",
        identity: bytes,
        link_key: bytes,
        buffer: int,
        limit: int = BOARD_MESSAGE,
        random: "Callable[[int], bytes]" = urandom,
    ) -> None:
        self._device = device
        self._identity = identity
        self._link_key = link_key
        self._chunk = chunk_for(buffer)
        self._limit = limit
        self._random = random
        # A device with an event loop makes this a new task, which starts at the bottom of a board's C stack.
        self.spawn: "Callable[[Any], Any]" = lambda work: work
        self._parser = Parser(TO_DEVICE, self._chunk)
        self.reset()

    def reset(self, sequence: int = 0) -> bytes:
        """End the session. Returns the line that tells a gateway so."""
        self._session: "Session | None" = None
        self._verbs = Verbs(self._device)
        self._inbox = bytearray()
        self._outbox = memoryview(b"")
        self._previous = self._answer = b""
        return encode(TO_GATEWAY, LOST, sequence)

    def is_authenticated(self) -> bool:
        """Whether the other end has shown that it has the link key."""
        return self._session is not None and self._session.count > 2

    async def feed(self, data: bytes) -> bytes:
        """What to write in answer to these bytes; often nothing."""
        sequence = 0
        try:
            frames = self._parser.feed(data)
            if not frames:
                return b""
            frame = frames[-1]  # any before it are copies, or were given up
            sequence = frame[1]
            if frame != self._previous:
                self._answer = await self._take(frame[0], sequence, frame[2:])
                self._previous = frame
            return self._answer
        except MemoryError:
            self._device.slots[0].error = "MemoryError"
        except ValueError:
            pass
        return self.reset(sequence)

    async def _take(self, kind: int, sequence: int, data: bytes) -> bytes:
        if kind == OPEN:
            self._greet(data)
        elif self._session is None or sequence != self._previous[1] + 1 & 0xFF:
            raise ValueError
        elif kind in (MORE, LAST) and len(self._inbox) + len(data) <= self._limit:
            self._inbox.extend(data)
            self._outbox = memoryview(b"")
            if kind == MORE:
                return encode(TO_GATEWAY, NEXT, sequence)
            request = cbor.loads(self._session.open(self._inbox))
            self._inbox = bytearray()
            reply = await self.spawn(self._verbs.answer(request))
            self._outbox = memoryview(self._session.seal(cbor.dumps(reply)))
        elif kind != NEXT or not self._outbox:
            raise ValueError
        size = min(3 * self._chunk, MAX_CHUNK)  # a gateway has room, and fewer frames are quicker
        chunk = bytes(self._outbox[:size])
        self._outbox = self._outbox[size:] or memoryview(b"")
        return encode(TO_GATEWAY, MORE if self._outbox else LAST, sequence, chunk)

    def _greet(self, hello: bytes) -> None:
        """Every gateway speaks version 1, so the hello needs no reading: it only enters the session key."""
        self.reset()
        nonce = self._random(NONCE_SIZE)
        greeting = cbor.dumps({1: VERSION, 2: nonce, 3: self._identity, 4: self._chunk, 5: self._limit})
        self._session = Session(self._link_key, hello, greeting)
        self._outbox = memoryview(self._session.seal(greeting))
