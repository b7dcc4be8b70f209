"""Room for the application's TLS on a relayed board. Only one that can use it has this. MicroPython only."""

from firmware_shims.net.heap import INPUT_BUFFER, Reserve


def take() -> Reserve:
    reserve = Reserve(2 * INPUT_BUFFER)
    reserve.is_shared = True
    reserve.release()  # for good: we make no connection, so only the application's piece is held
    return reserve
