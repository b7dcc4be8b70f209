"""Letting a group read a certificate's files.

The folders on the way may be passed through by anybody, and not listed. Each secret has its own mode, so
only the certificate's keys change hands. The state directory keeps its group, because systemd resets every
file's group if that one differs.
"""

import grp
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from agent.core.errors import ConfigError

from .generation import Generation

_PUBLIC_FILES = ("cert.pem", "chain.pem", "fullchain.pem")


def group_id(group: str) -> int:
    """From a name, or a number that need have no name here, as a container's does not."""
    if group.isascii() and group.isdigit() and int(group) < 2**32 - 1:
        return int(group)
    try:
        return grp.getgrnam(group).gr_gid
    except (KeyError, ValueError):
        raise ConfigError(
            f"there is no group {group[:100]!r}.\nMake it with groupadd, or pass a number"
        ) from None


def check_group(group: str) -> str:
    """The group as it is remembered, if this user may give it files."""
    group = group.strip()
    if group_id(group) not in (os.getegid(), *os.getgroups()) and os.geteuid() != 0:
        raise ConfigError(
            f"this user is not in the group {group}, so it cannot give that group a file.\n"
            f"Add the user to it; in a systemd unit, set SupplementaryGroups={group}"
        )
    return group


def share(generations: Iterable[Generation], group: str | None, way: Iterable[Path]) -> None:
    """Let only `group`, or nobody, read the keys. `way` is the folders that lead to them."""
    gid = None if group is None else group_id(group)
    for generation in generations:
        if gid is None:
            _change(generation.key_file, remove=stat.S_IRWXG)
            continue
        for path in (generation.folder, generation.key_file, *(generation.folder / n for n in _PUBLIC_FILES)):
            if path.exists() and path.stat().st_gid != gid:
                os.chown(path, -1, gid)
            _change(path, add=stat.S_IRGRP | (stat.S_IXGRP if path.is_dir() else 0))
    for folder in () if gid is None else way:
        _change(folder, add=stat.S_IXGRP | stat.S_IXOTH)


def _change(path: Path, add: int = 0, remove: int = 0) -> None:
    """Writes nothing if nothing differs."""
    if path.exists():
        mode = stat.S_IMODE(path.stat().st_mode)
        if (mode | add) & ~remove != mode:
            path.chmod((mode | add) & ~remove)
