"""http-01 and dns-01 (RFC 8555 section 8), tls-alpn-01 (RFC 8737, RFC 8738), and the -05 deliveries."""

import contextlib
import hashlib
import ipaddress
import ssl
from collections.abc import Callable, Iterator

from cryptography import x509

from ..errors import Problem
from ..pki import der, proofs
from ..pki.csr import UNREADABLE
from ..pki.identifiers import Identifier
from ..pki.publickeys import PublicKey
from ..settings import Validation
from ..wire import b64
from .network import MAX_BODY_BYTES, Network, bounded, handshake

_ACME_IDENTIFIER = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.31")


class Target:
    """A name, and the places where it can answer."""

    def __init__(self, settings: Validation, identifier: Identifier, key_authorization: str) -> None:
        self._network = Network(settings)
        self.identifier = identifier
        self.name = identifier.value
        self.key_authorization = key_authorization
        self.digest = hashlib.sha256(key_authorization.encode()).digest()

    def page(self, same_host: bool = False) -> bytes:
        token = self.key_authorization.partition(".")[0]
        return self._network.get(self.name, f"/.well-known/acme-challenge/{token}", same_host)

    def texts(self) -> list[bytes]:
        records = self._network.records(f"_acme-challenge.{self.name}", "TXT")
        if not records:
            raise Problem("dns", f"_acme-challenge.{self.name} has no TXT record")
        return [b"".join(record.strings) for record in records]

    @contextlib.contextmanager
    def tls(self, protocol: str) -> Iterator[ssl.SSLSocket]:
        # RFC 8738 section 6: SNI cannot hold an address, so it holds the address's reverse name.
        sni = ipaddress.ip_address(self.name).reverse_pointer if self.identifier.type == "ip" else self.name
        with (
            self._network.connection(self.name, self._network.settings.tls_port) as stream,
            handshake(stream, sni, protocol) as secured,
        ):
            yield secured


def _http(target: Target) -> None:
    if target.page().rstrip() != target.key_authorization.encode():
        raise Problem("incorrectResponse", f"{target.name} did not serve the key authorization")


def _dns(target: Target) -> None:
    if b64(target.digest).encode() not in target.texts():
        raise Problem("incorrectResponse", f"no TXT record of _acme-challenge.{target.name} is the right one")


def _tls_alpn(target: Target) -> None:
    with target.tls("acme-tls/1") as secured:
        presented = secured.getpeercert(binary_form=True) or b""
    try:
        extensions = x509.load_der_x509_certificate(presented).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        answer = extensions.get_extension_for_oid(_ACME_IDENTIFIER)
        plain = [
            x509.DNSName(name.value.lower()) if isinstance(name, x509.DNSName) else name for name in names
        ]
    except (*UNREADABLE, x509.ExtensionNotFound):
        raise Problem("incorrectResponse", "the certificate needs a name and an acmeIdentifier") from None
    if plain != [target.identifier.general_name()]:
        raise Problem("incorrectResponse", f"the certificate must name {target.name} and nothing else")
    if not answer.critical or answer.value.public_bytes() != der.tlv(0x04, target.digest):
        raise Problem("incorrectResponse", "the certificate's acmeIdentifier is wrong, or is not critical")


CHALLENGES: dict[str, Callable[[Target], None]] = {"http-01": _http, "dns-01": _dns, "tls-alpn-01": _tls_alpn}


def delivered_proof(target: Target, delivery: str, key: PublicKey) -> None:
    def holds(delivered: bytes) -> bool:
        return proofs.delivered_proof_holds(key, target.key_authorization, target.name, delivered)

    if delivery == "tls-alpn":
        proven = _streams_proof(target, holds)
    else:
        proven = any(map(holds, target.texts() if delivery == "dns" else [target.page(same_host=True)]))
    if not proven:
        raise proofs.bad_proof(key)


def _streams_proof(target: Target, holds: Callable[[bytes], bool]) -> bool:
    """Nothing frames the proof on acme-pk/1, and the listener need not hang up after it."""
    received = b""
    with target.tls("acme-pk/1") as secured:
        while chunk := secured.recv(MAX_BODY_BYTES):
            received = bounded(received + chunk)
            if holds(received):
                return True
    return False
