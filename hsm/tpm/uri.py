"""`tpm:TCTI?option=value&...`, where TCTI is written as for tpm2-tools."""

import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

from ..errors import BadInput
from ..userfiles.settings import suggestion

PERSISTENT_HANDLES = range(0x81000000, 0x82000000)

_FILE_OPTIONS = (
    "key-file",
    "password-file",
    "owner-password-file",
    "endorsement-password-file",
    "ek-certificate",
)


@dataclass(frozen=True)
class TpmUri:
    tcti: str
    handle: int | None
    files: dict[str, Path]

    def __str__(self) -> str:
        """A spelling that means the same from any working directory."""
        options = [f"{name}={quote(str(path))}" for name, path in self.files.items()]
        if self.handle is not None:
            options.append(f"handle={self.handle:#x}")
        return f"tpm:{self.tcti}?{'&'.join(options)}".removesuffix("?")

    def route(self) -> str:
        """The TCTI to open: the kernel's resource manager, wherever there is one for this TPM."""
        raw = re.fullmatch(r"device(?::/dev/tpm([0-9]+))?", self.tcti)
        if raw is None:
            return self.tcti
        managed, direct = (Path(f"/dev/{name}{raw[1] or 0}") for name in ("tpmrm", "tpm"))
        return f"device:{direct if direct.exists() and not managed.exists() else managed}"


def parse(text: str) -> TpmUri:
    tcti, _, query = text.strip()[len("tpm:") :].partition("?")
    options = _options(query)
    handle = _handle(options.pop("handle")) if "handle" in options else None
    if handle is not None and "key-file" in options:
        raise BadInput("a tpm: URI names a handle or a key-file, not both")
    if "password-file" in options and handle is None and "key-file" not in options:
        raise BadInput("password-file is for an existing key: add its handle or key-file to the tpm: URI")
    files = {name: Path(value).expanduser().absolute() for name, value in options.items()}
    return TpmUri(_tcti(tcti.strip()), handle, files)


def _tcti(text: str) -> str:
    # With no name, the TCTI loader would try every TPM and simulator that it knows of.
    name, _, settings = (f"device:{text}" if text[:1] in ("", "/") else text).partition(":")
    if not name or not text.isprintable():
        raise BadInput(f"{text!r} is not a TCTI.\nWrite tpm: alone, or such as tpm:device:/dev/tpmrm0")
    if name.lower().startswith("0x"):
        raise BadInput(f"a handle is an option of the URI.\nWrite tpm:?handle={name}")
    if settings.startswith("path=") and "," not in settings:
        settings = f"path={Path(settings.removeprefix('path=')).absolute()}"
    return f"{name.lower() if name.isalnum() else name}:{settings}".removesuffix(":")


def _options(query: str) -> dict[str, str]:
    known = ("handle", *_FILE_OPTIONS)
    options: dict[str, str] = {}
    for part in filter(str.strip, query.split("&")):
        written, _, value = part.partition("=")
        name = written.strip().lower().replace("_", "-")
        if name not in known:
            raise BadInput(f"{written!r} is not an option of a tpm: URI.\n{suggestion(name, known)}")
        value = unquote(value.strip())
        if name in options or not value or "\0" in value:
            raise BadInput(f"{name} needs exactly one value in a tpm: URI")
        options[name] = value
    return options


def _handle(text: str) -> int:
    if not re.fullmatch("(0[xX])?81[0-9a-fA-F]{6}", text):
        raise BadInput(f"{text!r} is not a persistent handle; those run from 0x81000000 to 0x81ffffff")
    return int(text, 16)
