"""The devices that the gateway no longer serves. The file is read again whenever it changes."""

import re
from pathlib import Path

from agent.core.errors import ConfigError
from agent.host.names import parse_identifier
from hsm import HsmError
from hsm.userfiles.text import decode, read_bytes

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
        # With and without the OID of its issuer, and with and without its type.
        names = [name for whole in identity.identifiers for name in (whole, whole.partition("/")[0])]
        names += [identity.serial, *(name.partition(":")[2] for name in names)]
        return any(name.casefold() in self._names for name in names)

    def _stat(self) -> tuple[int, int, int] | None:
        try:
            found = self._file.stat() if self._file else None
        except OSError:
            return None
        return found and (found.st_ino, found.st_size, found.st_ctime_ns)


def _read(file: Path) -> set[str]:
    names = set()
    # A comment may be in any code page.
    for number, line in enumerate(decode(read_bytes(file), "replace").split("\n"), 1):
        name = re.split(r"(?:^|\s)#", line.replace("\u200b", ""))[0].strip().rstrip(",;").strip().strip("\"'")
        if not name:
            continue
        if "\ufffd" in name:
            raise ConfigError(f"{file}, line {number}: the name is not UTF-8 text.\nSave the file as UTF-8")
        names.add(name.casefold())
        try:
            names.add(parse_identifier(name).casefold())
        except ConfigError:
            if not SERIAL.fullmatch(name):
                raise ConfigError(
                    f"{file}, line {number}: {name[:100]!r} is neither a serial nor an identifier.\n"
                    "Write one to a line; # begins a comment"
                ) from None
    return names
