"""A received mail (RFC 5322), and whether its sender's domain signed it (DKIM, RFC 6376).

The rules are those that RFC 8823 has for both the challenge and its reply.
"""

import codecs
import email.policy
import logging
import re
from collections.abc import Callable
from email.message import EmailMessage

import dkim

from ..errors import BadInput

MAX_MAIL_BYTES = 256 * 1024
MAX_FIELDS = 500
MAX_FIELD_BYTES = 8 * 1024
MAX_SIGNATURES = 5

SIGNED_FIELDS = (
    *("from", "sender", "reply-to", "to", "cc", "subject", "date", "in-reply-to", "references"),
    *("message-id", "content-type", "content-transfer-encoding"),
)

_FIELD = re.compile(rb"([!-9;-~]+):[^\r\n\0]*\n(?:[ \t][^\r\n\0]*\n)*")
_SELECTOR = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63}){0,5}", re.ASCII)
_DKIM_LOG = logging.Logger("dkim", logging.CRITICAL)

TxtLookup = Callable[[str], list[bytes]]


class BadMail(BadInput):
    pass


class Mail:
    """Nothing in it can be believed before `verify`. Each method raises `BadMail`."""

    def __init__(self, data: bytes) -> None:
        if len(data) > MAX_MAIL_BYTES:
            raise BadMail(f"it has more than {MAX_MAIL_BYTES} bytes")
        data = data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").lstrip(b"\n")
        if data.startswith(b"From "):  # a mail server's line, as in an mbox file
            data = data.partition(b"\n")[2]
        # Over such a run, DKIM's canonical form takes quadratic time.
        if re.search(rb"(?<![ \t])[ \t]{999}", data):
            raise BadMail("it has a line that is too long")
        header = data.partition(b"\n\n")[0].rstrip(b"\n") + b"\n"
        self.fields = _field_names(header)
        for name in SIGNED_FIELDS:
            # A signature covers the last of them, and a parser shows the first.
            if self.fields.count(name) > 1:
                raise BadMail(f"it has more than one {name.title()} field")
        self._data = data
        self._message = _parsed(header)

    def field(self, name: str) -> str:
        """Decoded and unfolded; empty if it is absent."""
        try:
            return str(self._message.get(name, ""))
        except Exception:
            raise BadMail(f"its {name.title()} field cannot be read") from None

    def addresses(self, name: str) -> list[str]:
        """In lower case."""
        try:
            found = [each.addr_spec for each in self._message[name].addresses] if name in self.fields else []
        except Exception:
            raise BadMail(f"its {name.title()} field cannot be read") from None
        # Some other letters have an ASCII one as their lower case.
        return [each.lower() if each.isascii() else each for each in found]

    def token(self) -> str:
        """What follows `ACME:` in the subject, without white space."""
        _, label, rest = self.field("subject").rpartition("ACME:")
        token = "".join(rest.split())
        if not label or not re.fullmatch("[A-Za-z0-9_-]{22,128}={0,2}", token):
            raise BadMail("its subject does not end in ACME: and a token")
        return token

    def text(self) -> str:
        """The plain text that its writer typed, and no attachment. Verify first: parsing can be slow."""
        message = _parsed(self._data)
        try:
            part = message.get_body(("plain",))
            text = part.get_content() if part else None
        except Exception:
            raise BadMail("its text cannot be decoded") from None
        if not isinstance(text, str):
            raise BadMail("it has no plain text part")
        return text

    def verify(self, sender: str, lookup: TxtLookup, also_signed: tuple[str, ...] = ()) -> None:
        """It must be from `sender` alone, and signed by that very domain. What `lookup` raises passes."""
        if self.addresses("from") != [sender]:
            raise BadMail(f"it is not from {sender}")
        domain = sender.rpartition("@")[2]
        needed = [name for name in self.fields if name in (*SIGNED_FIELDS, *also_signed)]
        verifier = dkim.DKIM(self._data.replace(b"\n", b"\r\n"), _DKIM_LOG)
        signatures = [_tags(value) for name, value in verifier.headers if name.lower() == b"dkim-signature"]
        aligned = [(at, tags) for at, tags in enumerate(signatures) if tags.get("d", "").lower() == domain]
        reason = f"it has no DKIM signature by {domain}"
        for at, tags in aligned[:MAX_SIGNATURES]:
            reason = _weakness(tags, needed) or _failure(verifier, at, tags, lookup)
            if not reason:
                return
        raise BadMail(reason)


def _parsed(data: bytes) -> EmailMessage:
    try:
        return email.message_from_bytes(data, policy=email.policy.default)
    except Exception:  # on odd input, the parser raises errors of many kinds
        raise BadMail("its MIME structure cannot be read") from None


def _field_names(header: bytes) -> list[str]:
    """Strictly, so that the signature's verifier and the MIME parser see the same fields."""
    names: list[str] = []
    at = 0
    while at < len(header):
        field = _FIELD.match(header, at)
        if field is None:
            raise BadMail("it does not begin with a mail's header fields")
        if field.end() - at > MAX_FIELD_BYTES:
            raise BadMail(f"it has a header field of more than {MAX_FIELD_BYTES} bytes")
        if len(names) == MAX_FIELDS:
            raise BadMail(f"it has more than {MAX_FIELDS} header fields")
        names.append(field[1].decode().lower())
        at = field.end()
    return names


def _tags(text: bytes) -> dict[str, str]:
    try:
        return {name.decode(): value.decode() for name, value in dkim.parse_tag_value(text).items()}
    except (dkim.InvalidTagValueList, UnicodeError):
        return {}


def _listed(text: str) -> list[str]:
    return [each.strip() for each in text.lower().split(":")]


def _weakness(tags: dict[str, str], needed: list[str]) -> str:
    if tags.get("a") != "rsa-sha256":
        return "its DKIM signature is not rsa-sha256"
    if "l" in tags:
        return "its DKIM signature has a length (l=), so that text could be added to it"
    if not _SELECTOR.fullmatch(tags.get("s", "")):
        return "its DKIM signature has no valid selector"
    signed = _listed(tags.get("h", ""))
    if unsigned := [
        name.title() for name in dict.fromkeys(needed) if signed.count(name) < needed.count(name)
    ]:
        return f"its DKIM signature does not cover {', '.join(unsigned)}"
    return ""


def _limit_of_key(key: dict[str, str], signature: dict[str, str]) -> str:
    """Those of RFC 6376 section 3.6.1 that dkimpy does not obey."""
    flags, signer = _listed(key.get("t", "")), signature.get("i", signature["d"]).rpartition("@")[2]
    if "y" in flags:
        return "only for testing (t=y)"
    if "s" in flags and signer.lower() != signature["d"].lower():
        return "not for subdomains (t=s)"
    return "" if "sha256" in _listed(key.get("h", "sha256")) else "not for SHA-256 (h=)"


def _failure(verifier: dkim.DKIM, position: int, tags: dict[str, str], lookup: TxtLookup) -> str:
    name = f"{tags['s']}._domainkey.{tags['d'].lower()}"
    record = next((record for record in lookup(name) if _tags(record).get("p")), None)
    if record is None:
        return f"{name} has no DKIM key"
    if limit := _limit_of_key(_tags(record), tags):
        return f"the DKIM key at {name} is {limit}"
    try:
        if verifier.verify(position, lambda *_, **__: record):
            return ""
    except Exception:  # besides its own errors, dkimpy lets out those of whatever it calls
        pass
    return f"its DKIM signature does not verify with the key at {name}"
