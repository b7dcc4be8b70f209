"""Messages over a line that loses and damages frames. The gateway sends; each frame gets one in return."""

import asyncio
import secrets
from dataclasses import dataclass

from agent.core.link import frames
from agent.core.link.frames import LAST, LOST, MORE, NEXT, OPEN

from ..errors import LinkDown, Rejected, Restarted, Silent
from .lines import Line

# A line that has sent this much since its last useful frame is read more slowly.
MAX_CHATTER = 64 * 1024
CHATTER_PAUSE = 0.05


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    resend: float = 1  # before a frame is first sent again; it doubles each time
    work: float = 3  # the same, for a frame that sets the device working
    longest_resend: float = 8
    silence: float = 120  # before an unanswered frame ends the session
    request: float = 600  # for a whole request and its reply
    greeting: float = 30  # for a connection to authenticate
    poll: float = 120  # between two looks at an idle device
    slow: float = 5  # that a device may keep its order waiting while others queue
    scan: float = 1  # between two looks for new serial ports


class Channel:
    """One session's frames. `ended` gets its result, a LinkDown, when the session can go no further."""

    def __init__(self, line: Line, timing: Timing) -> None:
        loop = asyncio.get_running_loop()
        self.line = line
        self.ended: asyncio.Future[LinkDown] = loop.create_future()
        self._timing = timing
        self._sequence = secrets.randbelow(256)
        self._opening = True
        self._answer: asyncio.Future[bytes] | None = None
        self._reader = loop.create_task(self._read())

    def end(self, reason: LinkDown) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
        self._deliver(b"")

    async def close(self) -> None:
        """Stop reading. The line stays open."""
        self._reader.cancel()
        await asyncio.wait([self._reader])

    async def open(self, hello: bytes, limit: int) -> bytes:
        """Start the device afresh, and return its greeting."""
        return await self._collect(await self._exchange(OPEN, hello, self._timing.resend), limit)

    async def request(self, message: bytes, chunk: int, limit: int) -> bytes:
        *others, last = (message[start : start + chunk] for start in range(0, len(message), chunk))
        for data in others:
            if (await self._exchange(MORE, data, self._timing.resend))[0] != NEXT:
                raise Rejected("it answered before the request was complete")
        return await self._collect(await self._exchange(LAST, last, self._timing.work), limit)

    async def _collect(self, frame: bytes, limit: int) -> bytes:
        message = bytearray()
        while True:
            message += frame[2:]
            if frame[0] == NEXT or len(frame) == 2 or len(message) > limit:
                raise Rejected(f"its message is empty, or longer than {limit} bytes")
            if frame[0] == LAST:
                return bytes(message)
            frame = await self._exchange(NEXT, b"", self._timing.resend)

    async def _exchange(self, kind: int, data: bytes, wait: float) -> bytes:
        self._sequence = (self._sequence + 1) % 256
        text = frames.encode(frames.TO_DEVICE, kind, self._sequence, data)
        # A slow line needs time for this frame and a long answer. TCP loses nothing, unless it ends in one.
        wait = wait + (len(text) + 1000) * 10 / self.line.baud if self.line.baud else 4 * wait
        try:
            async with asyncio.timeout(self._timing.silence):
                while not (frame := await self._send(text, wait)):
                    wait = max(wait, min(2 * wait, self._timing.longest_resend))
        except TimeoutError:
            raise Silent("it stopped answering") from None
        return frame

    async def _send(self, text: bytes, wait: float) -> bytes:
        """The answer, or nothing if it is time to send again."""
        if self.ended.done():
            raise self.ended.result()
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[bytes] = loop.create_future()
        self._answer = answer
        await self.line.write(text)
        timer = loop.call_later(wait, self._deliver, b"")
        try:
            return await answer
        finally:
            timer.cancel()

    def _deliver(self, frame: bytes) -> bool:
        if self._answer is None or self._answer.done():
            return False
        self._answer.set_result(frame)
        return True

    async def _read(self) -> None:
        parser, chatter = frames.Parser(frames.TO_GATEWAY, frames.MAX_CHUNK), 0
        try:
            while True:
                data = await self.line.read()
                chatter += len(data)
                for frame in parser.feed(data):
                    if self._take(frame):
                        chatter = 0
                if chatter > MAX_CHATTER:
                    await asyncio.sleep(CHATTER_PAUSE)
        except LinkDown as reason:
            self.end(reason)

    def _take(self, frame: bytes) -> bool:
        """Whether this was the answer being waited for."""
        if frame[0] == LOST and self._opening:
            self._deliver(b"")  # it has only now started: say hello again at once
        elif frame[0] == LOST:
            self.end(Restarted("it restarted"))
        elif frame[0] in (MORE, LAST, NEXT) and frame[1] == self._sequence and self._deliver(frame):
            self._opening = False
            return True
        return False
