"""A CSR with a common name, for a CA that wants one."""

import re

from agent.core.acme.replies import Problem
from agent.core.errors import ConfigError
from agent.core.holder.csr import build_csr
from agent.core.holder.local import LocalHolder
from hsm import SigningKey, der

MAX_COMMON_NAME = 64  # characters (RFC 5280, appendix A)

_COMMON_NAME = der.oid("2.5.4.3")


def common_name(identifiers: list[tuple[str, str]]) -> str:
    """The first DNS name that fits, or else the first other identifier that does."""
    for _, value in sorted(identifiers, key=lambda identifier: identifier[0] != "dns"):
        if len(value) <= MAX_COMMON_NAME:
            return value
    raise ConfigError(f"a common name has at most {MAX_COMMON_NAME} characters.\nAdd a shorter --id")


def advise(problem: Problem) -> None:
    """Add the way on to a refusal that may be for want of a common name."""
    text = str(problem)
    if re.search(r"(?i)common ?name|\bCN\b", text) or (
        problem.kind == "badCSR" and "compromised" not in text
    ):
        problem.args = (f"{text}\nIf the CA wants a common name in the CSR, pass --common-name",)


class CommonNameHolder(LocalHolder):
    async def csr(self) -> bytes:
        key = self._pending()[0]
        if not isinstance(key, SigningKey):
            return await super().csr()  # which refuses
        name = der.element(0x0C, common_name(self._identifiers).encode())
        return build_csr(key, self._identifiers, der.element(0x31, der.sequence(_COMMON_NAME, name)))
