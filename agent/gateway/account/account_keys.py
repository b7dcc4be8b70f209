"""Account keys: the one that `account_key` names, and beside it one for each later invitation."""

import glob
import hashlib
import os
from contextlib import ExitStack, closing
from pathlib import Path

from agent.core.errors import ConfigError
from hsm import SigningKey
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.userfiles import durable

_ACCOUNT_FAMILIES = ("ec", "rsa", "ed25519")


def open_key(where: str, resources: ExitStack) -> SigningKey:
    key = resources.enter_context(closing(open_backend(where))).existing()
    if not isinstance(key, SigningKey) or key.algorithm.family not in _ACCOUNT_FAMILIES:
        raise ConfigError("account_key must name one existing EC, RSA or Ed25519 key")
    return resources.enter_context(closing(key))


def make_key(path: Path) -> None:
    """Of two gateways that start together on one folder, the second takes the first one's key."""
    backend = open_backend(None)
    aside = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        durable.write_new(aside, backend.record(backend.generate(algorithm("p256"))))
        os.link(aside, path)
        durable.sync_folder(path.parent)
    except FileExistsError:
        pass
    except OSError as error:
        raise ConfigError(f"cannot create the account key {path}: {error.strerror}") from None
    finally:
        if os.path.lexists(aside):
            aside.unlink()


def invitation_key(first: Path, kid: str) -> Path:
    tag = hashlib.sha256(kid.encode()).hexdigest()[:8]
    return first.with_name(f"{first.stem}.invitation-{tag}{first.suffix}")


def invitation_keys(first: Path) -> list[Path]:
    pattern = f"{glob.escape(first.stem)}.invitation-{'[0-9a-f]' * 8}{glob.escape(first.suffix)}"
    return sorted(first.parent.glob(pattern))
