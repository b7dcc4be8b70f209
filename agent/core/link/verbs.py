"""What an authenticated gateway may ask of a device: its state, its chain, and the holder's five verbs."""

from hashlib import sha256

from ..errors import MAX_ERROR, Refused, describe
from ..holder.local import MAX_CHAIN_CERTIFICATES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .interfaces import Device

# Why a request was not carried out.
UNKNOWN = 1
REFUSED = 2
FAILED = 3
BUSY = 4


def chain_digest(chain: "list[bytes]") -> bytes:
    digest = sha256()
    for certificate in chain:
        digest.update(certificate)
    return digest.digest()


class Verbs:
    def __init__(self, device: "Device") -> None:
        self._device = device
        self._arriving: "list[bytes]" = []

    async def answer(self, request: "Any") -> "dict[int, object]":
        """The reply. Whatever goes wrong is told to the gateway, and stays the device's last error."""
        try:
            return await self._carry_out(request.get(0), request.get(1), request.get(2), request.get(3))
        except Exception as error:
            self._arriving = []
            status = getattr(error, "exit_status", 0)
            self._device.error = text = describe(error)
            return {0: REFUSED if isinstance(error, Refused) else BUSY if status == 75 else FAILED, 1: text}

    async def _carry_out(
        self, verb: object, first: "Any", second: "Any", third: "Any"
    ) -> "dict[int, object]":
        holder = self._device.holder
        if verb == "status":
            return self._status()
        if verb == "chain":
            return {1: self._device.chain()[first]}
        if verb == "begin":
            return {1: await holder.begin(first, second, third)}
        if verb == "prove":
            return {1: await holder.prove(first)}
        if verb == "attest":
            return {1: await holder.attest(first)}
        if verb == "csr":
            return {1: await holder.csr()}
        if verb == "install":
            await self._install(first, second, third)
            return {}
        return {0: UNKNOWN, 1: "unknown request"}

    def _status(self) -> "dict[int, object]":
        device = self._device
        status: "dict[int, object]" = {1: device.holder.algorithm.name, 2: device.attests}
        chain = device.chain()
        if chain:
            status[3], status[4] = len(chain), chain_digest(chain)
        if device.error:
            status[5] = device.error[:MAX_ERROR]
        return status

    async def _install(self, index: int, count: int, certificate: bytes) -> None:
        """A chain comes one certificate at a time, so that no buffer has to hold all of it."""
        if index == 0:
            self._arriving = []
        if not index == len(self._arriving) < count <= MAX_CHAIN_CERTIFICATES:
            raise Refused("the chain is too long, or out of order")
        self._arriving.append(certificate)
        if index + 1 == count:
            chain, self._arriving = self._arriving, []
            await self._device.holder.install(chain)
            self._device.error = None
