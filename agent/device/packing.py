"""Room for the application's TLS on a relayed board, which holds no reserve for it. MicroPython only."""

import gc

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def packed(make: "Callable[[], Any]") -> "Any":
    """Make something that lasts, low in the heap, and outside a gap that fits a connection's input buffer."""
    collector: "Any" = gc
    threshold, held = collector.threshold(), []
    collector.collect()
    # The buffer has 16,736 bytes. The socket is made just before it, so hold a little more if there is.
    for size in range(17408, 16735, -32):
        try:
            held.append(bytearray(size))
            break
        except MemoryError:
            pass
    collector.threshold(4096)  # or what lasts is strewn among garbage
    try:
        return make()
    finally:
        held.clear()
        collector.threshold(threshold)
        collector.collect()
