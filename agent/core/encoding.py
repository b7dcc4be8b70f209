"""Unpadded base64url (RFC 7515, section 2), and checks of text against an alphabet."""

from binascii import a2b_base64, b2a_base64

ALPHANUMERIC = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
BASE64URL = ALPHANUMERIC + "-_"


def spelt_with(text: object, alphabet: str, shortest: int, longest: int) -> bool:
    return isinstance(text, str) and shortest <= len(text) <= longest and not text.strip(alphabet)


def b64url(data: bytes) -> bytes:
    return b2a_base64(data).rstrip(b"=\n").replace(b"+", b"-").replace(b"/", b"_")


def b64url_decode(text: str) -> bytes:
    """Raises ValueError on any other character. Spare bits may be set, as in the draft's own examples."""
    if text.strip(BASE64URL) or len(text) % 4 == 1:
        raise ValueError("not base64url")
    return a2b_base64(text.encode().replace(b"-", b"+").replace(b"_", b"/") + b"=" * (-len(text) % 4))
