"""How mail reaches the agent and leaves it: through the user's hook, or through a person."""

import sys
import tempfile
from contextlib import suppress
from email.message import EmailMessage
from pathlib import Path

from hsm.userfiles.mail import MAX_MAIL_BYTES

from ..hooks import run_hook

MAX_MAILS = 200


def _read(place: Path) -> list[bytes]:
    """The file, or the newest files in the folder and below it."""
    files, mails = [], []
    for file in place.rglob("*") if place.is_dir() else [place]:
        with suppress(FileNotFoundError):  # a mail program may be moving it
            if file.is_file():
                files.append((file.stat().st_mtime, file))
    for _, file in sorted(files)[-MAX_MAILS:]:
        with suppress(FileNotFoundError), file.open("rb") as stream:
            mails.append(stream.read(MAX_MAIL_BYTES + 1))
    return mails


class Hook:
    def __init__(self, command: str, timeout: int) -> None:
        self._command = command
        self._timeout = timeout

    def advice(self) -> str:
        return "The email hook must put it, with all its header fields, in $PKENROLL_FOLDER"

    async def receive(self, address: str, sender: str) -> list[bytes]:
        with tempfile.TemporaryDirectory(prefix="pkenroll-") as folder:
            await self._run(ACTION="receive", ADDRESS=address, CA_ADDRESS=sender, FOLDER=folder)
            return _read(Path(folder))

    async def send(self, reply: EmailMessage) -> None:
        with tempfile.TemporaryDirectory(prefix="pkenroll-") as folder:
            file = Path(folder, "reply.eml")
            file.write_bytes(reply.as_bytes())
            await self._run(ACTION="send", ADDRESS=reply["From"], CA_ADDRESS=reply["To"], FILE=str(file))

    async def _run(self, **values: str) -> None:
        await run_hook("email hook", self._command, values, self._timeout)


class Person:
    def __init__(self, place: Path) -> None:
        self._place = place

    def advice(self) -> str:
        where = "in" if self._place.is_dir() else "as"
        return f"Save it, with all its header fields, {where} {self._place}"

    async def receive(self, address: str, sender: str) -> list[bytes]:
        return _read(self._place)

    async def send(self, reply: EmailMessage) -> None:
        fields = "".join(f"{name}: {reply[name]}\n" for name in ("From", "To", "Subject"))
        print(
            f"Send this mail, as plain text:\n\n{fields}\n{reply.get_content()}", file=sys.stderr, flush=True
        )
