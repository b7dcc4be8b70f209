"""The account keys for one CA, in `key.json`. Each entry has the key's place and its record.

current     the key of the account that last got a certificate
next        its successor, while a rollover is under way
previous    a key in a file that was rolled over: a CA that is restored from a backup may know only that
other N     the keys of the accounts that other invitations made
"""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from agent.core.acme import jws
from agent.core.errors import ConfigError
from hsm import SigningKey
from hsm.algorithms import algorithm
from hsm.backends import open_backend

from ..keys import certificate_records
from ..state.directory import State
from ..state.records import FileNotes

ONE_USE = (
    "one key cannot serve both an account and a certificate.\nGive --key and --account-key different keys"
)

Entry = dict[str, Any]


class AccountKeys(FileNotes):
    """Keys that are opened stay open as long as `resources`."""

    def __init__(self, state: State, folder: Path, resources: ExitStack) -> None:
        super().__init__(folder / "key.json", spare=True)
        self.repair()
        self._state = state
        self._resources = resources

    def others(self) -> list[str]:
        return [name for name in self.values if name.startswith("other ")]

    def new_entry(self, where: str | None, reuse: bool, key_type: str = "p256") -> tuple[Entry, bool]:
        """With `reuse`, for the key that `where` names, if any. True if the key was generated just now."""
        with closing(open_backend(where, self._state.root)) as backend:
            existing = backend.existing() if reuse else None
            with closing(existing or backend.generate(algorithm(key_type))) as key:
                if not isinstance(key, SigningKey):
                    raise ConfigError(f"an account key must sign, and {where} is {key.algorithm.name}")
                jws.jwk(key)  # refuses a type that JWS lacks, before it is stored
                record = backend.record(key)
                if record in certificate_records(self._state):
                    raise ConfigError(ONE_USE)
                return {"where": where, "record": record.decode()}, existing is None

    def open(self, entry: Entry) -> SigningKey:
        backend = self._resources.enter_context(closing(open_backend(entry["where"], self._state.root)))
        key = self._resources.enter_context(closing(backend.open(entry["record"].encode())))
        assert isinstance(key, SigningKey)
        return key


def type_after(key: SigningKey) -> str:
    """The type of an account's next key. A CA that was given RSA may take nothing else."""
    return key.algorithm.name if key.algorithm.family == "rsa" else "p256"
