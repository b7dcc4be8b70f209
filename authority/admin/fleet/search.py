"""What the operator types to find devices."""

from sqlalchemy import ColumnElement, Connection

from ...errors import UsageError
from ...pki.identifiers import DEVICE_TYPES, Identifier, matches
from ...storage.schema import devices

MAX_CHARACTERS = 300

_TYPES = ("dns", "ip", "email", *DEVICE_TYPES)
_LOWER = str.maketrans("ABCDEFGHIJKLMNOPQRSTUVWXYZ", "abcdefghijklmnopqrstuvwxyz")


class Search:
    """Any part of an identifier; or, with `*`, a pattern for the whole of it. ASCII case is ignored."""

    def __init__(self, text: str) -> None:
        text = text.strip().translate(_LOWER)
        if len(text) > MAX_CHARACTERS or not text.isprintable():
            raise UsageError(
                f"a search has at most {MAX_CHARACTERS} characters, all of them visible.\n"
                "Give part of an identifier, or a pattern such as dns:pump-*"
            )
        if "*" not in text:
            self._pattern = f"*{text}*"
        elif text.startswith("*") or text.partition(":")[0] in _TYPES:
            self._pattern = text
        else:
            self._pattern = f"*:{text}"

    def condition(self, connection: Connection) -> ColumnElement[bool]:
        like = self._pattern.replace("!", "!!").replace("%", "!%").replace("_", "!_").replace("*", "%")
        # SQLite's LIKE ignores case already, and is several times faster without lower().
        name = devices.c.identifier
        return name.like(like, "!") if connection.dialect.name == "sqlite" else name.ilike(like, "!")

    def finds(self, name: str) -> bool:
        return matches(self._pattern, Identifier.stored(name.translate(_LOWER)))
