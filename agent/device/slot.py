"""One of a board's two keys, with its certificate."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from agent.core.holder.certificate import Certificate
    from agent.core.holder.local import LocalHolder

    from .interfaces import ErrorSink
    from .store import FlashStore


class KeySlot:
    """A board has one last error, so `error` is that of `device`."""

    def __init__(self, device: "ErrorSink", holder: "LocalHolder", store: "FlashStore") -> None:
        self.holder = holder
        self.store = store
        self._device = device

    @property
    def error(self) -> "str | None":
        return self._device.error

    @error.setter
    def error(self, text: "str | None") -> None:
        self._device.error = text

    def chain(self) -> "list[bytes]":
        return self.store.pairs.read()[2:]

    def leaf(self) -> "Certificate | None":
        from agent.core.holder.certificate import Certificate

        parts = self.store.pairs.read(0, 3)
        try:
            return Certificate(parts[2]) if parts else None
        except ValueError:  # behind a gateway, the board checks only the key
            return None
