"""The index of a large inventory, as a file. It is only a cache: delete it, and it is made again.

A running CA makes it in another process, which shares no interpreter lock with the requests:
python -m authority.attestation.inventory_index INDEX FILE...
"""

import contextlib
import fcntl
import json
import os
import sqlite3
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from hsm.errors import BadInput
from hsm.userfiles import durable

from .inventory import Inventory, fill

FILE = "inventory-index.db"

_FORMAT = 1


def stamp_of(files: Sequence[Path]) -> str:
    """It changes whenever one of the files does."""
    try:
        stats = [file.stat() for file in files]
    except OSError as error:
        raise BadInput(f"cannot read {error.filename}: {error.strerror}") from None
    return json.dumps([_FORMAT, *((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)])


def load(index: Path, stamp: str) -> Inventory | BadInput | None:
    """The inventory, or the mistake in it. None unless the index is of the files as they were at `stamp`."""
    with contextlib.suppress(sqlite3.Error), contextlib.ExitStack() as stack:
        connection = sqlite3.connect(
            f"{index.absolute().as_uri()}?immutable=1&mode=ro", uri=True, check_same_thread=False
        )
        stack.callback(connection.close)
        if found := connection.execute("SELECT mistake FROM source WHERE stamp = ?", [stamp]).fetchone():
            if found[0]:
                return BadInput(json.loads(found[0]))
            stack.pop_all()
            return Inventory(connection)
    return None


def build(index: Path, files: Sequence[Path]) -> Inventory | BadInput:
    """Bring the index up to date, unless another process just has."""
    draft = index.with_name(f"{index.name}.new")
    try:
        with open(os.open(f"{index}.lock", os.O_RDONLY | os.O_CREAT, 0o644)) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            while (outcome := load(index, stamp := stamp_of(files))) is None:
                draft.unlink(missing_ok=True)
                _write(draft, files, stamp)
                draft.replace(index)
                durable.sync_folder(index.parent)
            return outcome
    except (OSError, sqlite3.Error) as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise BadInput(f"cannot write the inventory's index, {index}: {error}") from None


def _write(draft: Path, files: Sequence[Path], stamp: str) -> None:
    with contextlib.closing(sqlite3.connect(draft)) as connection:
        connection.execute("PRAGMA journal_mode=OFF")
        mistake = None
        try:
            fill(connection, files)
        except BadInput as error:
            mistake = json.dumps(str(error))
        connection.execute("CREATE TABLE source (stamp, mistake)")
        connection.execute("INSERT INTO source VALUES (?, ?)", [stamp, mistake])
        connection.commit()


def start_building(index: Path, files: Sequence[Path]) -> "subprocess.Popen[bytes]":
    """If it fails, its output says why."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, index, *files],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
    )


if __name__ == "__main__":
    os.nice(10)
    try:
        build(Path(sys.argv[1]), list(map(Path, sys.argv[2:])))
    except BadInput as failure:
        print(failure)
        sys.exit(1)
