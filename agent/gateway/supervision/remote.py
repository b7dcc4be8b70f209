"""A device as the gateway sees it: its status, its chains, and a holder whose verbs go down the link."""

import json
from dataclasses import dataclass
from hashlib import sha256

from agent.core.acme.replies import quoted
from agent.core.holder.dialects import DIALECTS
from agent.core.holder.local import MAX_CHAIN_CERTIFICATES
from agent.core.link.verbs import chain_digest
from hsm import der
from hsm.algorithms import Algorithm

from ..errors import DeviceError, Rejected, Restarted
from ..transport.link import Link
from .entitlement import check_order
from .order_queue import QueueSlot

MAX_KEYS = 2

_KEEPS_ITS_KEY = (
    "the CA refuses the device's key, and the device offers it again when asked for a new one.\n"
    "Flash or upgrade it with this release of pkenroll. If its --key names one key, name another"
)


@dataclass(frozen=True, slots=True)
class KeyStatus:
    key_type: str
    certificates: int
    digest: bytes


@dataclass(frozen=True, slots=True)
class Status:
    """`key_type`, `certificates` and `digest` are those of the first key."""

    key_type: str
    attests: bool
    certificates: int
    digest: bytes
    error: str
    further_keys: tuple[KeyStatus, ...] = ()
    waits_to_sleep: bool = False

    @property
    def keys(self) -> tuple[KeyStatus, ...]:
        return KeyStatus(self.key_type, self.certificates, self.digest), *self.further_keys


async def read_status(link: Link) -> Status:
    return parse_status(await link.ask("status"))


def parse_status(reply: dict[int | str, object]) -> Status:
    """Keys beyond MAX_KEYS are left to a later release."""
    match {2: False, 5: "", 6: [], 7: False, **reply}:
        case {2: bool(attests), 5: str(error), 6: list(further), 7: bool(waits)}:
            first, *others = map(_key_status, [reply, *further][:MAX_KEYS])
            return Status(
                first.key_type, attests, first.certificates, first.digest, quoted(error), tuple(others), waits
            )
    raise Rejected("its status cannot be read")


def _key_status(members: object) -> KeyStatus:
    match {3: 0, 4: b"", **members} if isinstance(members, dict) else None:
        case {1: str(key_type), 3: int(count), 4: bytes(digest)} if (
            0 <= count <= MAX_CHAIN_CERTIFICATES and len(digest) == (32 if count else 0)
        ):
            return KeyStatus(quoted(key_type), count, digest)
    raise Rejected("its status cannot be read")


async def read_chain(link: Link, status: Status | KeyStatus, key_index: int = 0) -> list[bytes]:
    chain = [await _ask_bytes(link, "chain", at, key_index=key_index) for at in range(status.certificates)]
    if chain and chain_digest(chain) != status.digest:
        raise Restarted("its chain changed")
    return chain


async def _ask_bytes(
    link: Link, verb: str, *arguments: object, key_index: int, discard: bool = False
) -> bytes:
    result = (await link.ask(verb, *arguments, key_index=key_index, discard=discard)).get(1)
    if not isinstance(result, bytes):
        raise Rejected(f"its reply to `{verb}` cannot be read")
    return result


class RemoteHolder:
    def __init__(self, link: Link, kind: Algorithm, slot: QueueSlot, key_index: int = 0) -> None:
        self.algorithm = kind
        self._link = link
        self._slot = slot
        self._key_index = key_index
        self._must_discard = False
        # Hashes of keys, as orders and CSRs spell them.
        self._offered: set[bytes] = set()
        self._refused: set[bytes] = set()

    def discard_key(self) -> None:
        """Have the next order be for a new key. It fails if the device offers the same one."""
        self._must_discard = True
        self._refused |= self._offered

    async def begin(self, dialect: str, profile: str | None = None, replaces: str | None = None) -> bytes:
        payload = await self._call("begin", dialect, profile, replaces, discard=self._must_discard)
        self._must_discard = False
        rules = DIALECTS[dialect]
        check_order(payload, self._link.identity.identifiers, rules, profile, replaces)
        if rules.key_member:
            self._note_key(json.loads(payload)[rules.key_member].encode())
        return payload

    async def prove(self, challenge: bytes) -> bytes:
        return await self._call("prove", challenge)

    async def attest(self, key_authorization: str) -> bytes:
        return await self._call("attest", key_authorization)

    async def csr(self) -> bytes:
        request = await self._call("csr")
        try:
            self._note_key(der.children(der.children(request)[0])[2])
        except (ValueError, IndexError):
            raise DeviceError("the device wrote a CSR that cannot be read") from None
        return request

    async def install(self, chain: list[bytes]) -> None:
        with self._slot.waiting_for_device():
            for index, certificate in enumerate(chain):
                await self._link.ask("install", index, len(chain), certificate, key_index=self._key_index)

    def _note_key(self, key: bytes) -> None:
        digest = sha256(key).digest()
        if digest in self._refused:
            raise DeviceError(_KEEPS_ITS_KEY)
        self._offered.add(digest)

    async def _call(self, verb: str, *arguments: object, discard: bool = False) -> bytes:
        with self._slot.waiting_for_device():
            return await _ask_bytes(self._link, verb, *arguments, key_index=self._key_index, discard=discard)
