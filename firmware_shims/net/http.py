"""Reading one HTTP/1.1 reply (RFC 9112) in bounded memory, with no I/O."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

MAX_LINE = 2048
MAX_HEAD = 8192  # bytes of status lines, headers and trailers
MAX_BODY = 32768  # in PEM, an ML-KEM-1024 certificate and two issuers, all signed with ML-DSA-87

_DIGITS = b"0123456789"
_HEX = _DIGITS + b"abcdefABCDEF"
_TOKEN = _DIGITS + b"abcdefghijklmnopqrstuvwxyz!#$%&'*+-.^_`|~"
_UNTIL_CLOSE = -1


def _number(text: bytes, digits: bytes, base: int) -> int:
    if not 1 <= len(text) <= 16 or text.strip(digits):
        raise ValueError("a number in the reply is malformed")
    return int(text.decode(), base)


def _ascii(text: bytes) -> str:
    return bytes(byte if 32 <= byte < 127 or byte == 9 else 63 for byte in text).decode()


class Reply:
    """`headers` has lower-case names, with repeated headers joined by commas and "?" for what is not ASCII.

    `reusable` says, once the reply is complete, that the connection can carry another request.
    """

    def __init__(self, method: str) -> None:
        self.status = 0
        self.headers: "dict[str, str]" = {}
        self.body = bytearray()
        self.reusable = False
        self._is_head = method == "HEAD"
        self._on_line: "Callable[[bytes], None] | None" = self._status_line
        self._left = 0  # bytes of the body that come before the next line
        self._head = self._size = 0
        self._rest = b""

    def feed(self, data: bytes) -> bool:
        """Whether the reply is complete. No data means that the connection ended. Raises ValueError."""
        if not data:
            if self._left != _UNTIL_CLOSE:
                raise ValueError("the reply is cut short")
            return True
        data, at = self._rest + data, 0
        while at < len(data):
            if self._left:
                at += self._take(data[at:] if self._left == _UNTIL_CLOSE else data[at : at + self._left])
                continue
            if not self._on_line:
                break
            end = data.find(b"\n", at)
            if (len(data) if end < 0 else end) - at > MAX_LINE:
                raise ValueError(f"a line of the reply is longer than {MAX_LINE} bytes")
            if end < 0:
                break
            line, at = data[at:end], end + 1
            self._on_line(line[:-1] if line.endswith(b"\r") else line)
        self._rest = data[at:]
        complete = not self._left and not self._on_line
        if complete and self._rest:
            self.reusable = False
        return complete

    def _take(self, piece: bytes) -> int:
        self._check_room(len(piece))
        self.body[self._size : self._size + len(piece)] = piece
        self._size += len(piece)
        if self._left != _UNTIL_CLOSE:
            self._left -= len(piece)
        return len(piece)

    def _check_room(self, size: int) -> None:
        if self._size + size > MAX_BODY:
            raise ValueError(f"the reply is longer than {MAX_BODY} bytes")

    def _count(self, line: bytes) -> None:
        self._head += len(line) + 2
        if self._head > MAX_HEAD:
            raise ValueError(f"the reply's headers are longer than {MAX_HEAD} bytes")

    def _status_line(self, line: bytes) -> None:
        self._count(line)
        if line[:9] not in (b"HTTP/1.1 ", b"HTTP/1.0 ") or len(line) < 12 or line[12:13] not in (b"", b" "):
            raise ValueError("the reply is not HTTP/1")
        self.status, self.headers = _number(line[9:12], _DIGITS, 10), {}
        if self.status < 100 or self.status == 101:
            raise ValueError("the reply's status is impossible")
        self.reusable = line[7:8] == b"1"
        self._on_line = self._header

    def _header(self, line: bytes) -> None:
        self._count(line)
        if not line:
            self._begin_body()
            return
        parts = line.split(b":", 1)
        if len(parts) != 2 or not parts[0] or parts[0].lower().strip(_TOKEN):
            raise ValueError("a header of the reply is malformed")
        name, value = parts[0].lower().decode(), _ascii(parts[1].strip(b" \t"))
        self.headers[name] = self.headers[name] + ", " + value if name in self.headers else value

    def _begin_body(self) -> None:
        """Section 6.3."""
        headers, self._on_line = self.headers, None
        if "close" in headers.get("connection", "").lower():
            self.reusable = False
        if self.status < 200:
            self._on_line = self._status_line
        elif self._is_head or self.status in (204, 304):
            pass
        elif "transfer-encoding" in headers:
            if headers["transfer-encoding"].lower() != "chunked":
                raise ValueError("the reply has an unknown transfer coding")
            self._on_line = self._chunk_size
        elif "content-length" in headers:
            self._left = _number(headers["content-length"].encode(), _DIGITS, 10)
            self._check_room(self._left)
            self.body = bytearray(self._left)  # at once: growing needs room for two
        else:
            self._left, self.reusable = _UNTIL_CLOSE, False

    def _chunk_size(self, line: bytes) -> None:
        self._left = _number(line.split(b";", 1)[0].rstrip(b" \t"), _HEX, 16)
        self._check_room(self._left)
        self._on_line = self._chunk_end if self._left else self._trailer

    def _chunk_end(self, line: bytes) -> None:
        if line:
            raise ValueError("a chunk of the reply is longer than it says")
        self._on_line = self._chunk_size

    def _trailer(self, line: bytes) -> None:
        self._count(line)
        if not line:
            self._on_line = None
