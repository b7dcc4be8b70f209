"""tls-alpn-01 (RFC 8737, RFC 8738), and the `acme-pk/1` delivery of a -05 proof, by our own listener."""

import asyncio
import datetime
import hashlib
import ipaddress
import ssl
import tempfile

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from hsm import der

from .listener import Listener

_ACME_IDENTIFIER = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.31")


class TlsListener:
    challenge = "tls-alpn-01"

    def __init__(self, address: tuple[str, int]) -> None:
        self._front = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._front.minimum_version = ssl.TLSVersion.TLSv1_2
        self._front.sni_callback = self._choose
        self._listener = Listener(address, self._answer, self._front)
        self._contexts: dict[str, ssl.SSLContext] = {}
        self._proofs: dict[ssl.SSLContext, bytes] = {}

    async def present(self, identifier: tuple[str, str], token: str, key_authorization: str) -> None:
        digest = hashlib.sha256(key_authorization.encode()).digest()
        await self._add(identifier, "acme-tls/1", der.element(der.OCTET_STRING, digest))

    async def deliver(self, identifier: tuple[str, str], token: str, proof: str) -> None:
        self._proofs[await self._add(identifier, "acme-pk/1", None)] = proof.encode()

    async def ready(self) -> None:
        pass

    async def clean_up(self) -> None:
        self._contexts.clear()
        self._proofs.clear()
        await self._listener.stop()

    async def _add(
        self, identifier: tuple[str, str], protocol: str, extension: bytes | None
    ) -> ssl.SSLContext:
        kind, value = identifier
        address = ipaddress.ip_address(value) if kind == "ip" else None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.set_alpn_protocols([protocol])
        with tempfile.NamedTemporaryFile() as file:  # ssl loads only from files; the key serves nothing else
            file.write(_self_signed(x509.IPAddress(address) if address else x509.DNSName(value), extension))
            file.flush()
            context.load_cert_chain(file.name)
        self._contexts[address.reverse_pointer if address else value] = context
        await self._listener.start()
        return context

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, _: object) -> int | None:
        context = self._contexts.get((name or "").lower())
        if context is None:
            return ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
        connection.context = context
        return None

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = writer.get_extra_info("ssl_object")
        if connection.selected_alpn_protocol() == "acme-pk/1":
            writer.write(self._proofs.get(connection.context, b""))
            await writer.drain()


def _self_signed(name: x509.GeneralName, extension: bytes | None) -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, "ACME challenge")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        subject, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    builder = builder.add_extension(x509.SubjectAlternativeName([name]), critical=False)
    if extension is not None:
        builder = builder.add_extension(
            x509.UnrecognizedExtension(_ACME_IDENTIFIER, extension), critical=True
        )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + builder.sign(key, hashes.SHA256()).public_bytes(pem)
