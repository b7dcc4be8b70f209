"""The object that ties a board together: its settings, its store, its holder and its role."""

import asyncio
import gc
import sys

from agent.core.errors import ConfigError, EnrollError, describe
from agent.core.holder.local import LocalHolder, certified_key
from firmware_shims.entropy import key_material
from firmware_shims.flash import MAX_RECORD, Record
from hsm import DecryptionError
from hsm.algorithms import algorithm
from hsm.board import BoardBackend

from .slot import KeySlot
from .store import FlashStore, is_kem, read_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Coroutine
    from typing import Any

    from firmware_shims.net.heap import Reserve
    from hsm import Key

    from .sleep import SleepRequest
    from .standalone import Standalone

RESTART_PAUSE = 5  # seconds
CLOCK_MARGIN = 86400  # seconds by which the CA's clock may have been ahead


class _Attester:
    """The key is opened for each use, and wiped after it."""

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
        self._callbacks: "list[Callable[[], Any]]" = []
        self._standalone: "Standalone | None" = None
        self._reserve: "Reserve | None" = None
        self._is_running = self._is_restarting = False
        self._role_task: "Any" = None
        self.error: "str | None" = None
        self.sleep_request: "SleepRequest | None" = None
        self.attests = "x5c" in settings
        self.slots: "list[KeySlot]" = []
        attester = _Attester(settings) if self.attests else None
        for name, purpose, suffix in settings.get("keys") or [
            (settings["key_type"], settings["purpose"], "")
        ]:
            store = FlashStore(folder, suffix, purpose, self._renewed)
            if store.pairs.is_damaged():
                left = "the other one is live" if store.pairs.read(0, 1) else "there is no other"
                self.error = (
                    "a stored key and certificate are damaged, or were never completely written; " + left
                )
            holder = LocalHolder(
                settings["identifiers"], algorithm(name), self._backend, store, None, attester
            )
            self.slots.append(KeySlot(self, holder, store))
        self.holder = self.slots[0].holder  # release 0.1.0 offered it

    def chain(self, key_type: "str | None" = None) -> "list[bytes]":
        """The live chain in DER, leaf first; empty before enrollment. The default key is the first."""
        for slot in self.slots:
            if key_type is None or slot.holder.algorithm.name == algorithm(key_type).name:
                return slot.chain()
        raise ConfigError(f"this board has no {key_type} key.\nFlash it with --key-type {key_type}.")

    def sign(self, message: bytes) -> bytes:
        """ECDSA with SHA-256 by the live signing key, as the 64 bytes r and s."""
        signature: bytes = self._with_key(False, 0, lambda key: key.sign(message))
        return signature

    def decapsulate(self, ciphertext: bytes, previous: bool = False) -> bytearray:
        """The shared secret. `previous` uses the key before the last renewal, for a peer that lags."""
        secret: bytearray = self._with_key(True, int(previous), lambda key: key.decapsulate(ciphertext))
        return secret

    def decrypt(self, message: bytes, info: bytes = b"") -> bytes:
        """The plaintext of what `pkenroll encrypt` made, by the live KEM key or else the previous one."""
        if "firmware_shims.hpke" not in sys.modules and self._find_pair(True, 0, 1):
            self._load("firmware_shims.hpke")
        try:
            plaintext: bytes = self._with_key(True, 0, lambda key: key.decrypt(message, info))
        except DecryptionError as error:
            if not self._find_pair(True, 1, 1):
                raise
            try:
                plaintext = self._with_key(True, 1, lambda key: key.decrypt(message, info))
            except DecryptionError:
                raise error from None
        return plaintext

    def _load(self, module: str) -> None:
        """Its code stays, and must not settle in the gap that a TLS connection needs."""
        if self._reserve:
            self._reserve.guard()
        gc.collect()
        try:
            __import__(module)
        finally:
            if self._reserve:
                self._reserve.unguard()

    def tls_context(self, roots: "list[bytes]") -> "Any":
        """A client's `ssl.SSLContext`, which verifies the peer against `roots` and presents our chain.

        Each root is PEM or DER. It keeps the pair that is live now, so make a new one for each connection.
        """
        reserve = self._take_reserve()
        self._pair(False, 0, 1)  # an application may try again and again until there is one
        if not reserve:
            return self._tls_context(roots)
        reserve.guard()
        context = self._tls_context(roots)
        reserve.lend(len(self.slots) > 1)  # two keys leave a Pico W room for one connection at a time
        return context

    def _take_reserve(self) -> "Reserve | None":
        """A relayed board holds none until its application shows that it means to use TLS."""
        if "ca" in self._settings:
            return self._standalone_role().reserve
        if not self._reserve:
            try:
                from .relayed_reserve import take

                self._reserve = take()
            except ImportError:  # a bundle leaves it out where TLS does not allocate from the heap
                pass
        return self._reserve

    def _tls_context(self, roots: "list[bytes]") -> "Any":
        pair = self._pair(False, 0, MAX_RECORD)
        try:
            from .tls import client_context
        except ImportError:  # a bundle for a board without a network leaves it out
            raise ConfigError("this board has no ssl module, so it cannot do TLS") from None
        # Forget its code. A standalone Pico W needs that room to renew beside the connection.
        del sys.modules["agent.device.tls"]
        delattr(sys.modules["agent.device"], "tls")
        return client_context(pair[0], pair[2:], roots)

    def on_renewal(self, callback: "Callable[[], Any]") -> None:
        """Have `callback`, plain or async, called whenever a new pair has gone live, the first included."""
        self._callbacks.append(callback)

    def set_time(self, seconds: int) -> bool:
        """Set the board's clock, in seconds since 1970. False if that time is known to be past."""
        if "ca" in self._settings:
            return self._standalone_role().clock.set(seconds)
        from firmware_shims import clock

        self._take_reserve()  # only TLS needs the time here
        leaf = self.slots[0].leaf()
        if leaf and seconds < leaf.not_before - CLOCK_MARGIN:
            return False
        clock.write(seconds)
        return True

    async def check(self, timeout: float) -> "int | None":
        """Do now whatever is due, and return the seconds for which the board may sleep.

        None if the work is not finished after `timeout` seconds. It goes on while the board stays awake.
        """
        if "agent.device.sleep" not in sys.modules:
            self._load("agent.device.sleep")
        from .sleep import SleepRequest

        request = self.sleep_request = self.sleep_request or SleepRequest(self.slots)
        try:
            await asyncio.sleep(0)  # a task that `start` made has now begun
            if not self._is_running:
                asyncio.create_task(self.run())  # noqa: RUF006 (a board's loop holds its tasks)
            if self._standalone and self._standalone.is_idle:
                self._restart_role()
            restart = self._restart_role if "link" in self._settings else None
            return await asyncio.wait_for(request.wait(restart), timeout)
        except asyncio.TimeoutError:  # noqa: UP041 (differs on a board)
            return None
        finally:
            self.sleep_request = None

    async def run(self) -> None:
        """Keep the certificates fresh, for ever."""
        wifi, self._is_running = self._settings.get("wifi"), True
        try:
            while True:
                try:
                    if wifi:
                        await self._join(wifi)
                        wifi = None
                    await self._run_role()
                except Exception as error:
                    self._note_failure(error)
                await asyncio.sleep(RESTART_PAUSE)
        finally:
            self._is_running = False

    async def _run_role(self) -> None:
        """In a task of its own, which can be restarted, and begins at the bottom of the C stack."""
        while True:
            self._is_restarting = False
            self._role_task = asyncio.create_task(self._role())
            try:
                await self._role_task
                return
            except asyncio.CancelledError:
                if not self._is_restarting:
                    raise

    def _restart_role(self) -> None:
        if self._role_task and self._role_task.cancel():
            self._is_restarting = True

    def _note_failure(self, error: Exception) -> None:
        try:
            self.error = describe(error)
        except MemoryError:
            self.error = "MemoryError"  # nothing here may allocate

    async def _join(self, network: "list[str]") -> None:
        from firmware_shims.net import wifi

        if not await wifi.join(network[0], network[1]):
            self.error = "the Wi-Fi network could not be joined at start-up"
        asyncio.create_task(wifi.stay(network[0], network[1]))  # noqa: RUF006 (a board's loop holds it)

    def _role(self) -> "Coroutine[Any, Any, None]":
        """A board carries the code of its own role only."""
        link = self._settings.get("link")
        if not link:
            return self._standalone_role().run()
        if "host" in link:
            from .dial import dial

            return dial(self, link["identity"], link["key"], link["host"], link["port"])
        from .relay import serve

        return serve(self, link["identity"], link["key"], link["uart"], link["buffer"])

    def _standalone_role(self) -> "Standalone":
        from .standalone import Standalone

        self._standalone = self._standalone or Standalone(self, self._folder, self._settings)
        self._reserve = self._standalone.reserve
        return self._standalone

    def _find_pair(self, kem: bool, age: int, count: int) -> "list[bytes] | None":
        """Up to `count` parts of the live or previous pair of that kind. See `store` for the parts."""
        for slot in self.slots:
            parts = slot.store.pairs.read(age, count)
            if parts and is_kem(parts[0]) == kem:
                return parts
        return None

    def _pair(self, kem: bool, age: int, count: int) -> "list[bytes]":
        parts = self._find_pair(kem, age, count)
        if parts:
            return parts
        if any(slot.holder.algorithm.is_kem == kem for slot in self.slots):
            raise EnrollError("there is no previous key" if age else "the board has no certificate yet")
        lack = "a P-256 key cannot decapsulate" if kem else "an ML-KEM key cannot sign"
        raise EnrollError(f"{lack}.\nFlash the board with --key-type {'ml-kem-768' if kem else 'p256'} too.")

    def _with_key(self, kem: bool, age: int, use: "Callable[[Any], Any]") -> "Any":
        """The certificate has the public key, which spares the board from computing it."""
        parts = self._pair(kem, age, 3)
        key = self._backend.open(parts[0], certified_key(parts[2]))
        try:
            return use(key)
        finally:
            key.close()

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
            self.error = "the renewal callback failed: " + describe(error, is_foreign=True)
