"""The application's mutual TLS. This is the one place where a private key leaves pkenroll: for mbedTLS."""

from binascii import a2b_base64

from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.core.holder.certificate import Certificate
from agent.core.holder.local import certified_key
from firmware_shims import clock
from firmware_shims.hmac import wipe
from hsm.board import private_scalar

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# An ECPrivateKey (RFC 5915) on P-256, before and after its scalar. With the point, mbedTLS computes none.
_BEFORE_SCALAR = b"\x30\x77\x02\x01\x01\x04\x20"
_BEFORE_POINT = b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\xa1\x44\x03\x42\x00"
_POINT_SIZE = 65


def client_context(record: bytes, chain: "list[bytes]", roots: "list[bytes]") -> "Any":
    try:
        ssl: "Any" = __import__("ssl")
    except ImportError:
        raise ConfigError("this board's firmware has no ssl module, so it cannot do TLS") from None
    if clock.read() < Certificate(chain[0]).not_before:
        raise TryLater(
            "the clock is not set: it reads earlier than the board's certificate starts, "
            "so no peer can be verified.\nCall device.set_time(seconds) first."
        )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_mode = ssl.CERT_REQUIRED  # without this, MicroPython accepts any peer
    _trust(context, roots)
    scalar = private_scalar(record)
    key = _BEFORE_SCALAR + bytes(scalar) + _BEFORE_POINT + certified_key(chain[0])[-_POINT_SIZE:]
    wipe(scalar)
    for number, certificate in enumerate(chain, 1):
        try:
            context.load_cert_chain(certificate, key)  # each call adds one certificate to what is sent
        except ValueError:
            raise ConfigError(
                f"mbedTLS cannot parse certificate {number} of the board's chain.\n"
                "Use an issuer that signs with ECDSA or RSA, and has no critical name constraints."
            ) from None
    return context


def _trust(context: "Any", roots: "list[bytes]") -> None:
    """A root that mbedTLS cannot parse, such as an ML-DSA one, could verify no peer, and is left out."""
    if not isinstance(roots, (list, tuple)) or not all(isinstance(root, bytes) for root in roots):
        raise ConfigError("roots is a list of bytes, each in PEM or DER")
    is_loaded = False
    for root in roots:
        # Stock firmware takes only DER.
        for part in root.split(b"-----BEGIN CERTIFICATE-----")[1:] or [b""]:
            try:
                context.load_verify_locations(cadata=a2b_base64(part.split(b"-")[0]) if part else root)
                is_loaded = True
            except ValueError:
                pass
    if not is_loaded:
        raise EnrollError("mbedTLS can parse none of the roots.\nGive an ECDSA or RSA root, in PEM or DER")
