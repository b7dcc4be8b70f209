"""The devices that the gateway no longer serves. The file is read again whenever it changes."""

from pathlib import Path

from agent.core.errors import ConfigError
from agent.host.names import parse_identifier
from hsm import HsmError
from hsm.userfiles.text import read_text

from .events import Report
from .fleet import SERIAL, Identity


class Blocklist:
    """One serial or identifier to a line. Letter case is ignored, which errs on the side of blocking."""

    def __init__(self, file: Path | None, report: Report) -> None:
        self._file = file
        self._report = report
        self._version = self._stat()
        self._names = _read(file) if file else set()

    def __contains__(self, identity: Identity) -> bool:
        if self._file and self._version != (version := self._stat()):
            self._version = version
            try:
                self._names = _read(self._file)
            except (ConfigError, HsmError) as error:
                self._report({"event": "warning", "detail": f"the last block list stays in force: {error}"})
        values = [identifier.partition(":")[2] for identifier in identity.identifiers]
        return any(
            name.casefold() in self._names for name in (identity.serial, *identity.identifiers, *values)
        )

    def _stat(self) -> tuple[int, int, int] | None:
        try:
            found = self._file.stat() if self._file else None
        except OSError:
            return None
        return found and (found.st_ino, found.st_size, found.st_ctime_ns)


def _read(file: Path) -> set[str]:
    names = set()
    for number, line in enumerate(read_text(file).split("\n"), 1):
        name = line.replace("\u200b", "").strip().rstrip(",;").strip().strip("\"'")
        if not name or name.startswith("#"):
            continue
        names.add(name.casefold())
        try:
            names.add(parse_identifier(name).casefold())
        except ConfigError:
            if not SERIAL.fullmatch(name):
                raise ConfigError(
                    f"{file}, line {number}: {name[:100]!r} is neither a serial nor an identifier.\n"
                    "Write one to a line, and comments on lines of their own, after #"
                ) from None
    return names
