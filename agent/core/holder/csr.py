"""A PKCS#10 request that the holder builds itself: an empty subject, and its identifiers as SANs."""

from hsm import der

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm import SigningKey

_EXTENSION_REQUEST = "1.2.840.113549.1.9.14"
_SUBJECT_ALT_NAME = "2.5.29.17"


def _packed_address(text: str) -> bytes:
    if ":" not in text:
        return bytes([int(octet) for octet in text.split(".")])
    halves = [
        b"".join(
            _packed_address(g) if "." in g else int(g, 16).to_bytes(2, "big") for g in half.split(":") if g
        )
        for half in text.split("::")
    ]
    return bytes(16 - sum(len(half) for half in halves)).join(halves)


def general_name(kind: str, value: str) -> bytes:
    """The DER GeneralName of an identifier (RFC 5280, RFC 4043 and RFC 4108)."""
    if kind in ("dns", "email"):
        return der.element(0x82 if kind == "dns" else 0x81, value.encode())
    if kind == "ip":
        return der.element(0x87, _packed_address(value))
    parts = value.split("/")
    serial, oid = parts[0].encode(), der.oid(parts[1]) if len(parts) == 2 else b""
    if kind == "permanent-identifier":
        form, name = "1.3.6.1.5.5.7.8.3", der.sequence(der.element(0x0C, serial), oid)
    else:
        form, name = "1.3.6.1.5.5.7.8.4", der.sequence(oid, der.element(der.OCTET_STRING, serial))
    return der.element(0xA0, der.oid(form), der.element(0xA0, name))


def build_csr(key: "SigningKey", identifiers: "list[tuple[str, str]]", subject: bytes = b"") -> bytes:
    """`subject` is the contents of a DER Name, for a CA that insists on one."""
    names = der.sequence(*[general_name(kind, value) for kind, value in identifiers])
    critical = b"" if subject else b"\x01\x01\xff"  # RFC 5280, section 4.2.1.6
    extension = der.sequence(der.oid(_SUBJECT_ALT_NAME), critical, der.element(der.OCTET_STRING, names))
    attribute = der.sequence(der.oid(_EXTENSION_REQUEST), der.element(0x31, der.sequence(extension)))
    info = der.sequence(der.unsigned(b""), der.sequence(subject), key.spki, der.element(0xA0, attribute))
    return der.sequence(info, key.algorithm.signature_id, der.bit_string(key.sign_x509(info)))
