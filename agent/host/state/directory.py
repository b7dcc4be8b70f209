"""The state directory: where things are in it, and the lock that keeps two processes apart."""

import fcntl
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from agent.core.errors import ConfigError, TryLater
from hsm.userfiles import durable

LOCK_PATIENCE = 300  # seconds
SYSTEM_STATE = Path("/var/lib/pkenroll")

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,99}")


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ConfigError(f"{name[:120]!r} cannot name a certificate.\nUse letters, digits, '.', '-' and '_'")
    return name


def _usual_place() -> Path:
    if os.geteuid() == 0:
        return SYSTEM_STATE
    import platformdirs

    return platformdirs.user_state_path("pkenroll")


class State:
    def __init__(self, root: Path | str | None = None) -> None:
        self.root = Path(os.path.expanduser(root or _usual_place())).absolute()
        self.certificates = self.root / "certificates"
        self.live = self.root / "live"
        self.accounts = self.root / "accounts"
        self.attestation = self.root / "attestation"

    def names(self) -> list[str]:
        if not self.certificates.is_dir():
            return []
        return sorted(p.name for p in self.certificates.iterdir() if _NAME.fullmatch(p.name) and p.is_dir())

    def select(self, name: str | None) -> list[str]:
        """That certificate, or all of them; an error if that is none."""
        names = self.names()
        if not names:
            raise ConfigError(
                f"there is no certificate in {self.root}.\nEnroll one first: pkenroll enroll --help"
            )
        if name is not None and name not in names:
            raise ConfigError(
                f"there is no certificate named {name!r} in {self.root}; it has {', '.join(names)}"
            )
        return names if name is None else [name]

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Held by whoever writes. The kernel releases it when a process dies."""
        import asyncio

        durable.make_folder(self.root)
        descriptor = os.open(self.root / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            owner = os.fstat(descriptor).st_uid
            if os.geteuid() == 0 and owner != 0:
                raise ConfigError(
                    f"{self.root} belongs to user {owner}, who could not read what root wrote there.\n"
                    f"Run this as that user: sudo -u '#{owner}' pkenroll ..."
                )
            for _ in range(LOCK_PATIENCE * 10):
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    await asyncio.sleep(0.1)
            else:
                raise TryLater(f"another pkenroll process is working in {self.root}")
            yield
        finally:
            os.close(descriptor)
