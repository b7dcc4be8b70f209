"""Frames: printable, checksummed lines that can share a console with a REPL and prints."""

from binascii import a2b_base64, b2a_base64, crc32

# A REPL takes a frame for a comment, and its echo has the wrong mark to pass for an answer.
TO_DEVICE = b"#>"
TO_GATEWAY = b"#<"

OPEN = 0  # the gateway's hello, which starts afresh
MORE = 1  # a chunk of a message
LAST = 2  # the final chunk of a message
NEXT = 3  # send the next chunk
LOST = 4  # the device has no session

MIN_CHUNK = 39  # its line is 64 bytes
MAX_CHUNK = 4096


def _checksum(frame: bytes) -> bytes:
    return crc32(frame).to_bytes(4, "big")


def encode(mark: bytes, kind: int, sequence: int, data: bytes = b"") -> bytes:
    frame = bytes((kind, sequence)) + data
    text: bytes = b2a_base64(frame + _checksum(frame))
    # A REPL waits for a carriage return, and would otherwise collect every frame in one line.
    return mark + (text[:-1] + b"\r\n" if mark == TO_DEVICE else text)


def chunk_for(buffer: int) -> int:
    """The most data in a frame whose line fits this many bytes."""
    return min((buffer - 4) // 4 * 3 - 6, MAX_CHUNK)


class Parser:
    """Finds the frames that bear `mark`, and skips the rest. It never holds more than one frame."""

    def __init__(self, mark: bytes, chunk: int) -> None:
        self._mark = mark
        self._longest = 2 + (chunk + 8) // 3 * 4
        self._partial = b""

    def feed(self, data: bytes) -> "list[bytes]":
        """The frames that these bytes complete: each a byte of kind, a byte of sequence, and data."""
        lines = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        self._partial = self._candidate(lines.pop())
        found = []
        for line in lines:
            line = self._candidate(line)
            if line.startswith(self._mark):
                try:
                    raw = a2b_base64(line[2:])
                except ValueError:
                    continue
                frame = raw[:-4]
                if len(frame) >= 2 and raw[-4:] == _checksum(frame):
                    found.append(frame)
        return found

    def _candidate(self, line: bytes) -> bytes:
        start = line.rfind(b"#")
        return line[start:] if start >= 0 and len(line) - start <= self._longest else b""
