"""Choose a back end from what the user wrote. A hardware URI gives hardware or an error, never a file."""

import os
import re
from pathlib import Path

from .keys import Backend


def open_backend(where: str | None, state: Path | None = None) -> Backend:
    """The back end for `--key`: None for new software keys, or a key file.

    `state` is a private folder where a back end may keep what must outlive the process.
    """
    if where is not None and is_tpm(where):
        from .tpm import TpmBackend

        return TpmBackend(where, state)
    if where is not None and is_token(where):
        from .pkcs11 import TokenBackend

        return TokenBackend(where, state)
    from .software import SoftwareBackend

    return SoftwareBackend(None if where is None else Path(where))


def storable(where: str) -> str:
    """`where` as it may be stored and shown: it holds no PIN, and means the same from any directory."""
    if is_token(where):
        from . import pkcs11

        return pkcs11.storable(where)
    if is_tpm(where):
        from .tpm.uri import parse

        return str(parse(where))
    return os.path.abspath(where)


def is_tpm(where: str) -> bool:
    return where.strip().lower().startswith("tpm:")


def is_token(where: str) -> bool:
    """True also of a PKCS#11 URI that is quoted or mistyped: taken for a path, it would show its PIN."""
    return (
        re.search(r"""(?i)^[\s"'<\u2018\u201c\u200b\ufeff]*pkcs#?11[:;?]|pin-value\s*=""", where) is not None
    )
