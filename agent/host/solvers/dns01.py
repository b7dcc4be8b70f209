"""dns-01 (RFC 8555, section 8.4) through the user's hook."""

import hashlib
import logging

from agent.core.encoding import b64url
from agent.core.errors import ConfigError, EnrollError

from ..hooks import run_hook
from .propagation import wait_until_visible

MAX_STRING = 255  # bytes of one string in a TXT record
MAX_VALUE = 45000  # a DNS message holds 64 KB, and the hook gets the value twice

log = logging.getLogger("pkenroll")


class DnsHook:
    challenge = "dns-01"

    def __init__(self, command: str, timeout: int, resolver: tuple[str, int] | None, wait: int) -> None:
        self._command = command
        self._timeout = timeout
        self._resolver = resolver
        self._wait = wait
        self._records: list[tuple[str, str]] = []

    async def present(self, identifier: tuple[str, str], token: str, key_authorization: str) -> None:
        await self.deliver(
            identifier, token, b64url(hashlib.sha256(key_authorization.encode()).digest()).decode()
        )

    async def deliver(self, identifier: tuple[str, str], token: str, proof: str) -> None:
        if identifier[0] != "dns":  # RFC 8738, section 7
            raise ConfigError(
                f"{identifier[1]} cannot be proved through DNS.\nUse --http-01 or --tls-alpn-01"
            )
        if len(proof) > MAX_VALUE:
            raise ConfigError(
                "this key's proof is too long for a TXT record.\nUse --http-01 or --tls-alpn-01"
            )
        record = (f"_acme-challenge.{identifier[1].removeprefix('*.')}.", proof)
        self._records.append(record)  # first, because a hook that fails may have done half its work
        await self._run("add", *record)

    async def ready(self) -> None:
        if self._wait:
            await wait_until_visible(self._records, self._resolver, self._wait)

    async def clean_up(self) -> None:
        while self._records:
            name, value = self._records.pop()
            try:
                await self._run("remove", name, value)
            except (EnrollError, OSError) as error:
                log.warning("the TXT record at %s may remain: %s", name, error)

    async def _run(self, action: str, name: str, value: str) -> None:
        strings = " ".join(f'"{value[at : at + MAX_STRING]}"' for at in range(0, len(value), MAX_STRING))
        values = {"ACTION": action, "RECORD": name, "VALUE": value, "STRINGS": strings}
        await run_hook("DNS hook", self._command, values, self._timeout)
