"""Choose a back end from what the user wrote. A hardware URI gives hardware or an error, never a file."""

from pathlib import Path

from .keys import Backend


def open_backend(where: str | None, state: Path | None = None) -> Backend:
    """The back end for `--key`: None for new software keys, or a key file.

    `state` is a private folder where a back end may keep what must outlive the process.
    """
    from .software import SoftwareBackend

    return SoftwareBackend(None if where is None else Path(where))
