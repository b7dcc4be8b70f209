"""What an authenticated gateway may ask of a device: its state, its chain, and the holder's five verbs."""

from hashlib import sha256

from ..errors import MAX_ERROR, Refused, describe
from ..holder.local import MAX_CHAIN_CERTIFICATES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from .interfaces import Device, KeySlot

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


def _describe_key(slot: "KeySlot") -> "dict[int, object]":
    described: "dict[int, object]" = {1: slot.holder.algorithm.name}
    chain = slot.chain()
    if chain:
        described[3], described[4] = len(chain), chain_digest(chain)
    return described


class Verbs:
    def __init__(self, device: "Device") -> None:
        self._device = device
        self._arriving: "list[bytes]" = []

    async def answer(self, request: "Any") -> "dict[int, object]":
        """The reply. Whatever goes wrong is told to the gateway, and stays the device's last error."""
        # All in one coroutine, because each that awaits another takes some of a board's C stack.
        device = self._device
        slot = device.slots[0]
        try:
            verb, first, index = request.get(0), request.get(1), request.get(4, 0)
            if index not in range(len(device.slots)):
                raise Refused("this device has no such key")
            slot = device.slots[index]
            holder = slot.holder
            if device.sleep_request:
                device.sleep_request.note(verb, first)
            if verb == "begin":
                if request.get(5) is True:
                    await holder.replace_key()
                return {1: await holder.begin(first, request.get(2), request.get(3))}
            if verb == "prove":
                return {1: await holder.prove(first)}
            if verb == "attest":
                return {1: await holder.attest(first)}
            if verb == "csr":
                return {1: await holder.csr()}
            if verb != "install":
                return self._inform(verb, slot, first)
            chain = self._collect(first, request.get(2), request.get(3))
            if chain:
                await holder.install(chain)
                slot.error = None
            return {}
        except Exception as error:
            self._arriving = []
            status = getattr(error, "exit_status", 0)
            slot.error = text = describe(error)
            return {0: REFUSED if isinstance(error, Refused) else BUSY if status == 75 else FAILED, 1: text}

    def _inform(self, verb: object, slot: "KeySlot", index: "Any") -> "dict[int, object]":
        """The requests that change nothing."""
        if verb == "status":
            return self._status()
        if verb == "chain":
            return {1: slot.chain()[index]}
        return {} if verb == "sleep" else {0: UNKNOWN, 1: "unknown request"}

    def _status(self) -> "dict[int, object]":
        device = self._device
        status = _describe_key(device.slots[0])
        status[2] = device.attests
        for slot in device.slots:
            if slot.error:
                status[5] = slot.error[:MAX_ERROR]
        if len(device.slots) > 1:
            status[6] = [_describe_key(device.slots[1])]
        if device.sleep_request:
            status[7] = True
        return status

    def _collect(self, index: int, count: int, certificate: bytes) -> "list[bytes] | None":
        """A chain comes one certificate at a time, so that no buffer has to hold all of it."""
        if index == 0:
            self._arriving = []
        if not index == len(self._arriving) < count <= MAX_CHAIN_CERTIFICATES:
            raise Refused("the chain is too long, or out of order")
        self._arriving.append(certificate)
        if index + 1 < count:
            return None
        chain, self._arriving = self._arriving, []
        return chain
