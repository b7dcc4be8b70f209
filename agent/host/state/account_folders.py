"""Which folder of `accounts/` belongs to a CA's URL. A CA that has moved keeps its folder."""

import hashlib
from pathlib import Path

from .directory import State
from .records import FileNotes


def named_for(state: State, url: str) -> Path:
    return state.accounts / hashlib.sha256(url.encode()).hexdigest()[:16]


def ca_notes(folder: Path) -> FileNotes:
    return FileNotes(folder / "ca.json", spare=True)


def folder_of(state: State, url: str) -> Path:
    named = named_for(state, url)
    if not named.exists():
        for folder in state.accounts.glob("*"):
            notes = ca_notes(folder)
            if url in (notes.get("directory"), *(notes.get("former") or ())):
                return folder
    return named


def present_url(state: State, url: str) -> str:
    """Where the CA that was at `url` is now."""
    return str(ca_notes(folder_of(state, url)).get("directory") or url)
