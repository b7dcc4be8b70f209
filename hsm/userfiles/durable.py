"""Writes that leave the old file or the new one after a power cut, never a mixture."""

import os
from pathlib import Path


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path, mode: int = 0o700) -> None:
    """Create the folder, and its parents with the default mode."""
    if not folder.is_dir():
        make_folder(folder.parent, 0o777)
        folder.mkdir(mode, exist_ok=True)
        sync_folder(folder.parent)


def write_new(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Write and sync a file that nothing reads yet. The caller syncs its folder."""
    path.unlink(missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def write(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Replace a file: write aside, sync, rename, sync the folder. One writer at a time."""
    aside = path.with_name(f".{path.name}.new")
    try:
        write_new(aside, data, mode)
        os.replace(aside, path)
    except OSError:
        aside.unlink(missing_ok=True)
        raise
    sync_folder(path.parent)
