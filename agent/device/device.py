"""The object that ties a board together: its settings, its store, its holder and its role."""

import asyncio

from agent.core.errors import ConfigError, EnrollError, describe
from agent.core.holder.local import LocalHolder
from firmware_shims.entropy import key_material
from firmware_shims.flash import Record
from hsm import KemKey, SigningKey
from hsm.algorithms import algorithm
from hsm.board import BoardBackend

from .store import FlashStore, read_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from hsm import Key

    from .standalone import Standalone

RESTART_PAUSE = 5  # seconds


class _Attester:
    """Opening a key takes most of a second on a small core, so this one is opened on use, not at boot."""

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._settings = settings

    def statement(self, key_authorization: bytes, key: "Key") -> bytes:
        from agent.core.holder.packed import PackedAttester

        signer: "Any" = BoardBackend().open(self._settings["attestation_key"])
        try:
            return PackedAttester(signer, self._settings["x5c"]).statement(key_authorization, key)
        finally:
            signer.close()


class Device:
    """A provisioned board, whose state is in `folder`. `error` is what last went wrong, or None."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._settings = settings = read_map(Record(folder + "/settings"))
        if "identifiers" not in settings:
            raise ConfigError(folder + " has no settings, or only damaged ones.\nRun pkenroll board flash.")
        self._backend = BoardBackend(key_material)
        self._store = FlashStore(folder, settings["purpose"], self._renewed)
        self._callbacks: "list[Callable[[], Any]]" = []
        self._opened: "Key | None" = None
        self._standalone: "Standalone | None" = None
        self.error: "str | None" = None
        if self._store.pairs.is_damaged():
            left = "the other one is live" if self._store.pairs.read(0, 1) else "there is no other"
            self.error = "a stored key and certificate are damaged, or were never completely written; " + left
        self.attests = "x5c" in settings
        kind, attester = algorithm(settings["key_type"]), _Attester(settings) if self.attests else None
        self.holder = LocalHolder(settings["identifiers"], kind, self._backend, self._store, None, attester)

    def chain(self) -> "list[bytes]":
        """The live chain in DER, leaf first; empty before the first enrollment."""
        return self._store.pairs.read()[2:]

    def sign(self, message: bytes) -> bytes:
        """ECDSA with SHA-256 by the live key, as the 64 bytes r and s."""
        key = self._key(0)
        if not isinstance(key, SigningKey):
            raise EnrollError("an ML-KEM key cannot sign")
        return key.sign(message)

    def decapsulate(self, ciphertext: bytes, previous: bool = False) -> bytearray:
        """The shared secret. `previous` uses the key before the last renewal, for a peer that lags."""
        key = self._key(int(previous))
        if not isinstance(key, KemKey):
            raise EnrollError("a P-256 key cannot decapsulate")
        return key.decapsulate(ciphertext)

    def on_renewal(self, callback: "Callable[[], Any]") -> None:
        """Have `callback`, plain or async, called whenever a new pair has gone live, the first included."""
        self._callbacks.append(callback)

    def set_time(self, seconds: int) -> bool:
        """Set a standalone board's clock, in seconds since 1970. False if that time is known to be past."""
        if "ca" not in self._settings:
            raise EnrollError("a board behind a gateway needs no time")
        return self._standalone_role().clock.set(seconds)

    async def run(self) -> None:
        """Keep the certificate fresh, for ever."""
        wifi = self._settings.get("wifi")
        while True:
            try:
                try:
                    if wifi:
                        await self._join(wifi)
                        wifi = None
                    await self._role()
                except Exception as error:
                    self.error = describe(error)
            except MemoryError:
                pass  # nothing here may allocate, and in a linked bundle even a literal text does
            await asyncio.sleep(RESTART_PAUSE)

    async def _join(self, network: "list[str]") -> None:
        from firmware_shims.net import wifi

        if not await wifi.join(network[0], network[1]):
            self.error = "the Wi-Fi network could not be joined at start-up"
        asyncio.create_task(wifi.stay(network[0], network[1]))  # noqa: RUF006 (a board's loop holds it)

    async def _role(self) -> None:
        """A board carries the code of its own role only."""
        link = self._settings.get("link")
        if not link:
            await self._standalone_role().run()
        elif "host" in link:
            from .dial import dial

            await dial(self, link["identity"], link["key"], link["host"], link["port"])
        else:
            from .relay import serve

            await serve(self, link["identity"], link["key"], link["uart"], link["buffer"])

    def _standalone_role(self) -> "Standalone":
        from .standalone import Standalone

        self._standalone = self._standalone or Standalone(self, self._folder, self._store, self._settings)
        return self._standalone

    def _key(self, age: int) -> "Key":
        """Opening a key is slow, so the last one stays open. The flash says whether it is still the one."""
        parts = self._store.pairs.read(age, 1)
        if not parts:
            raise EnrollError("there is no previous key" if age else "the board has no certificate yet")
        if self._opened and self._backend.record(self._opened) != parts[0]:
            self._opened.close()
            self._opened = None
        self._opened = self._opened or self._backend.open(parts[0])
        return self._opened

    def _renewed(self) -> None:
        self.error = None
        for callback in self._callbacks:
            asyncio.create_task(self._call(callback))  # noqa: RUF006 (a board's loop holds its tasks)

    async def _call(self, callback: "Callable[[], Any]") -> None:
        try:
            result = callback()
            if hasattr(result, "send"):
                await result
        except Exception as error:
            self.error = "the renewal callback failed: " + describe(error)
