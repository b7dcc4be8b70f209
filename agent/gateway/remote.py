"""A device as the gateway sees it: its status, its chain, and a holder whose verbs go down the link."""

from dataclasses import dataclass

from agent.core.acme.replies import quoted
from agent.core.holder.dialects import DIALECTS
from agent.core.holder.local import MAX_CHAIN_CERTIFICATES
from agent.core.link.verbs import chain_digest
from hsm import HsmError
from hsm.algorithms import Algorithm, algorithm

from .entitlement import check_order
from .errors import Rejected, Restarted
from .order_queue import QueueSlot
from .transport.link import Link


@dataclass(frozen=True, slots=True)
class Status:
    key_type: str
    attests: bool
    certificates: int
    digest: bytes
    error: str


async def read_status(link: Link) -> Status:
    match {2: False, 3: 0, 4: b"", 5: "", **await link.ask("status")}:
        case {1: str(key_type), 2: bool(attests), 3: int(count), 4: bytes(digest), 5: str(error)} if (
            0 <= count <= MAX_CHAIN_CERTIFICATES and len(digest) == (32 if count else 0)
        ):
            return Status(quoted(key_type), attests, count, digest, quoted(error))
    raise Rejected("its status cannot be read")


async def read_chain(link: Link, status: Status) -> list[bytes]:
    chain = [await _ask_bytes(link, "chain", index) for index in range(status.certificates)]
    if chain and chain_digest(chain) != status.digest:
        raise Restarted("its chain changed")
    return chain


def key_algorithm(status: Status) -> Algorithm:
    try:
        return algorithm(status.key_type)
    except HsmError:
        raise Rejected(f"this gateway does not know {status.key_type} keys") from None


async def _ask_bytes(link: Link, verb: str, *arguments: object) -> bytes:
    result = (await link.ask(verb, *arguments)).get(1)
    if not isinstance(result, bytes):
        raise Rejected(f"its reply to `{verb}` cannot be read")
    return result


class RemoteHolder:
    def __init__(self, link: Link, kind: Algorithm, slot: QueueSlot) -> None:
        self.algorithm = kind
        self._link = link
        self._turn = slot

    async def begin(self, dialect: str, profile: str | None = None, replaces: str | None = None) -> bytes:
        payload = await self._call("begin", dialect, profile, replaces)
        check_order(payload, self._link.identity.identifiers, DIALECTS[dialect], profile, replaces)
        return payload

    async def prove(self, challenge: bytes) -> bytes:
        return await self._call("prove", challenge)

    async def attest(self, key_authorization: str) -> bytes:
        return await self._call("attest", key_authorization)

    async def csr(self) -> bytes:
        return await self._call("csr")

    async def install(self, chain: list[bytes]) -> None:
        with self._turn.waiting_for_device():
            for index, certificate in enumerate(chain):
                await self._link.ask("install", index, len(chain), certificate)

    async def _call(self, verb: str, *arguments: object) -> bytes:
        with self._turn.waiting_for_device():
            return await _ask_bytes(self._link, verb, *arguments)
