"""http-01 (RFC 8555, section 8.3) through the files of a web server that is already running."""

import contextlib
from pathlib import Path

from agent.core.errors import EnrollError


class Webroot:
    challenge = "http-01"

    def __init__(self, root: Path) -> None:
        self._root = root
        self._made: list[Path] = []

    async def present(self, identifier: tuple[str, str], token: str, key_authorization: str) -> None:
        folder = self._root
        try:
            # The server runs as another user, so the modes are set whatever the umask.
            for part in (".well-known", "acme-challenge"):
                folder = folder / part
                if not folder.is_dir():
                    folder.mkdir()
                    self._made.append(folder)
                    folder.chmod(0o755)
            answer = folder / token
            answer.unlink(missing_ok=True)
            self._made.append(answer)
            with answer.open("x") as file:
                file.write(key_authorization)
            answer.chmod(0o644)
        except OSError as error:
            raise EnrollError(f"cannot write the http-01 answer in {folder}: {error.strerror}") from None

    async def deliver(self, identifier: tuple[str, str], token: str, proof: str) -> None:
        await self.present(identifier, token, proof)

    async def ready(self) -> None:
        pass

    async def clean_up(self) -> None:
        while self._made:
            path = self._made.pop()
            with contextlib.suppress(OSError):
                path.rmdir() if path.is_dir() else path.unlink()
