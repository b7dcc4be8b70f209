"""Room for mbedTLS where it allocates from MicroPython's heap, which is never compacted. MicroPython only."""

import gc

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The bytes that a connection takes in one piece, for each of its three large parts.
INPUT_BUFFER = 16736
_OUTPUT_BUFFER = 4448
_SOCKET = 640

_MOST_PIECES = 12  # a heap with more has room wherever they lie
_AMPLE = 100_000  # free bytes, with which two connections fit wherever things have settled
_BLOCK = 16  # bytes, the unit of a board's heap
_LARGE_GAP = 192  # blocks
_MOST_BLOCKS = 3000


class Reserve:
    """As many pieces as `size` has room for, each of which fits a connection's input buffer.

    With `is_shared`, the second piece is kept for the application's connection. Otherwise ours gets it.
    """

    def __init__(self, size: int) -> None:
        self.is_shared = False
        self._count = size // INPUT_BUFFER or min(size, 1)
        self._pieces: "list[bytearray]" = []
        self._smaller: "list[bytearray]" = []
        self._is_lent = self._is_released = False

    def take(self) -> None:
        """Take the pieces back, before the application breaks up their gaps."""
        self._is_released = False
        self.unguard()

    def release(self) -> bool:
        """For our connection. Whether TLS allocates from the heap at all."""
        self._is_released = True
        self.unguard()
        return self._count > 0

    def guard(self) -> None:
        """Hold the application's piece while something lasting is made, which would split the gap."""
        self._hold(int(self._count > 1) if self._is_released else self._count)

    def unguard(self) -> None:
        is_kept = self.is_shared and not self._is_lent and self._count > 1
        self._hold(int(is_kept) if self._is_released else self._count - self._is_lent)

    def lend(self, takes_turns: bool = False) -> None:
        """From now on the application has its piece. If it `takes_turns` with us, it gets ours too.

        That is needless in a large heap. In a small one, our last conversation may have split its gap.
        """
        collector: "Any" = gc
        self._is_lent = self._count > 1
        if takes_turns and collector.mem_free() < _AMPLE:
            self._hold(0)
        else:
            self.unguard()

    def _hold(self, count: int) -> None:
        """Each size is exact, so that whatever a connection frees can be held again."""
        pieces, smaller = self._pieces, self._smaller
        while len(pieces) > count:
            pieces.pop(0 if self._is_released and not self._is_lent else -1)  # the application's is the top
        smaller.clear()
        gc.collect()
        held = len(pieces)
        if held < count:
            # Keep the highest gaps. MicroPython fills the lowest first, so little strays into a high one.
            _fill(pieces, _MOST_PIECES, INPUT_BUFFER)
            while len(pieces) > count:
                pieces.pop(held)
            pieces.sort(key=__import__("uctypes").addressof)
            gc.collect()
        if count and not self._is_released:
            _fill(smaller, 1, _OUTPUT_BUFFER)
        _fill(smaller, len(smaller) + count, _SOCKET)


def _fill(pieces: "list[bytearray]", count: int, size: int) -> None:
    try:
        while len(pieces) < count:
            pieces.append(bytearray(size))
    except MemoryError:
        pass


def run_handshake_step(connection: "Any", data: memoryview) -> "int | None":
    """Write, with the heap made ready. mbedTLS frees what it allocates, so collecting would only slow it."""
    collector: "Any" = gc
    threshold = collector.threshold()
    collector.threshold(-1)
    try:
        _fill_small_gaps()
        written: "int | None" = connection.write(data)
        return written
    finally:
        collector.threshold(threshold)


def _fill_small_gaps() -> None:
    """Make garbage until the first free block of the heap lies in a large gap.

    MicroPython searches from that block for each allocation, and a handshake makes tens of thousands. Past a
    few small gaps and much code, the searching takes five times as long as the cryptography.
    """
    gc.collect()
    previous = in_a_row = 0
    for _ in range(_MOST_BLOCKS):
        address = id((previous,))
        in_a_row = in_a_row + 1 if address == previous + _BLOCK else 0
        if in_a_row == _LARGE_GAP:
            return
        previous = address
