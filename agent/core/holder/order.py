"""The newOrder bytes: written once, by concatenation, and never parsed and written again."""

from ..encoding import BASE64URL, b64url, spelt_with
from ..errors import Refused

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .dialects import Dialect

MAX_PROFILE = 64
MAX_REPLACES = 160


def check_options(profile: "str | None", replaces: "str | None") -> None:
    if profile is not None and not spelt_with(profile, BASE64URL + ".", 1, MAX_PROFILE):
        raise Refused("a profile name has only letters, digits, '-', '_' and '.'")
    if replaces is not None and not (
        spelt_with(replaces, BASE64URL + ".", 3, MAX_REPLACES) and replaces.count(".") == 1
    ):
        raise Refused("`replaces` is not a certificate identifier")


def write(
    dialect: "Dialect",
    identifiers: "list[tuple[str, str]]",
    spki: bytes,
    profile: "str | None",
    replaces: "str | None",
) -> bytes:
    """The identifiers come from `identifiers.split`, and the options have passed `check_options`."""
    listed = identifiers + [("pop", "")] if dialect.own_authorization else identifiers
    parts = [b'{"identifiers":[', b",".join(_identifier(kind, value) for kind, value in listed), b"]"]
    if dialect.key_member:
        parts += [b',"', dialect.key_member.encode(), b'":"', b64url(spki), b'"', dialect.more_members]
    if profile:
        parts += [b',"profile":"', profile.encode(), b'"']
    if replaces:
        parts += [b',"replaces":"', replaces.encode(), b'"']
    return b"".join(parts + [b"}"])


def _identifier(kind: str, value: str) -> bytes:
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return ('{"type":"' + kind + '","value":"' + escaped + '"}').encode()
