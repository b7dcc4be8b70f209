"""`pkenroll ca invite --recover`."""

from pathlib import Path

from .. import output
from .options import identifier_of, opened

# The JSON is also the file that a device reads its invitation from, so it stays small.
MAX_NAMES_IN_JSON = 1000


def invite(folder: Path, text: str, expires: float | None, as_json: bool) -> None:
    from authority.admin import recovery

    identifier = identifier_of(text)
    with opened(folder) as ca:
        made = recovery.invite(ca, identifier, expires)
    lines = [f"The account that redeems this invitation closes account {made.account}, and takes its place."]
    for heading, items in (
        ("These names will move:", made.names),
        ("These patterns will move:", made.patterns),
        ("These names will move only when their devices attest:", made.attested),
    ):
        lines += [heading, *(f"  {item}" for item in items)] if items else []
    output.note("\n".join(lines))
    kid, key = made.invitation.kid, made.invitation.key
    document = {
        "kid": kid,
        "key": key,
        "account": made.account,
        "patterns": made.patterns,
        "names": made.names[:MAX_NAMES_IN_JSON],
        "name_count": len(made.names),
        "attested_names": made.attested[:MAX_NAMES_IN_JSON],
        "attested_name_count": len(made.attested),
    }
    output.result(as_json, document, f"kid: {kid}\nkey: {key}")
