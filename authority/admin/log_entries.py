"""Reading a CA's logs for `replay`: which entries still count, and in what order."""

import datetime
import json
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, select

from ..errors import UsageError
from ..storage.device_records import KINDS, kind_of
from ..storage.schema import audit_log
from ..storage.text_files import read_lines

Entry = dict[str, Any]

_GAP = re.compile("[0-9]+ lines of the log were lost")
_BLOCK = "block"


def parse_line(line: str) -> Entry | None:
    """An entry with its `event`, and its `time` in Unix seconds. A collector may have put text before it."""
    before, brace, rest = line.partition("{")
    if "=" in before:  # a field of the text log, in which a client may have written all that follows
        return None
    try:
        entry = json.loads(brace + rest)
        moment = datetime.datetime.fromisoformat(entry["time"]).timestamp()
        event = entry.get("event", entry.get("message"))
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
        return None
    return entry | {"event": event, "time": moment} if isinstance(event, str) else None


def standing(connection: Connection, files: Iterable[Path], events: Collection[str]) -> list[Entry]:
    """The entries of those events, and the gaps, the oldest first. Each has its `place` in a file.

    A block or a retirement is left out if the logs or the database show that something changed it later.
    """
    latest: dict[tuple[str, str], tuple[float, int]] = {}
    found = []
    for position, entry in enumerate(_entries(connection, files, events)):
        moment = entry["time"], position
        for subject in _subjects(entry):
            latest[subject] = max(latest.get(subject, moment), moment)
        if "place" in entry and (entry["event"] in events or _GAP.match(entry["event"])):
            found.append((moment, entry))
    kept = []
    for moment, entry in sorted(found):
        subjects = _subjects(entry)
        current = [what for what, name in subjects if latest[what, name] == moment]
        if current or not subjects:
            kept.append(entry | {"keys": current})
    return kept


def _entries(connection: Connection, files: Iterable[Path], events: Collection[str]) -> Iterator[Entry]:
    undoing = select(audit_log).where(audit_log.c.event.in_(("unblocked", "retirement_undone")))
    for row in connection.execute(undoing).all():
        yield json.loads(row.details) | {"event": row.event, "time": row.time}
    for file in files:
        yield from _read(file, events)


def _read(file: Path, events: Collection[str]) -> Iterator[Entry]:
    is_log = False
    for number, line in enumerate(read_lines(file), 1):
        if entry := parse_line(line):
            is_log = True
            yield entry | {"place": f"{file}, line {number}"}
        elif is_log and any(f'"{event}"' in line for event in events):
            raise UsageError(f"{file}, line {number}: this entry is damaged.\nMend or delete the line")
    if not is_log:
        raise UsageError(
            f"{file} holds no entry of a CA's log.\n"
            "Give the output of `ca serve --log-format json`, or of `ca audit` without --json"
        )


def _subjects(entry: Entry) -> list[tuple[str, str]]:
    """What the entry sets or clears for a name: its block, or the retirement of one kind of key."""
    event, name = entry["event"], str(entry.get("identifier"))
    if event in ("blocked", "unblocked"):
        return [(_BLOCK, name)]
    if event in ("retired", "retirement_undone") and isinstance(entry.get("keys"), list):
        return [(kind, name) for kind in KINDS if kind in entry["keys"]]
    if event == "issued" and isinstance(entry.get("identifiers"), list):
        return [(kind_of(str(entry.get("key_type"))), str(each)) for each in entry["identifiers"]]
    return []
