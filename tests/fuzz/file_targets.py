"""Targets for what hosts and the CA read: certificates, chains, and text from users and peers.

Each reader may raise only the error that its callers show to the user.
"""

import contextlib
import datetime
import ipaddress
import os
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from asn1crypto import cms
from asn1crypto import x509 as asn1_x509
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ed25519, mlkem
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from urllib3.util import parse_url

from agent.core import cbor
from agent.core.acme import download, invitations, replies
from agent.core.errors import ConfigError, EnrollError
from agent.device import tls
from agent.gateway.errors import Rejected
from agent.gateway.supervision.remote import parse_status
from agent.host.chains.chain import BadChain, check_chain
from agent.host.encryption import check_recipient
from agent.host.names import read_invitation
from agent.host.transport.proxies import proxies_for
from authority.admin import log_entries, subordinate
from authority.admin.fleet.search import Search
from authority.attestation.factory.parsing import OutsideCertificate
from authority.attestation.inventory import Inventory
from authority.errors import UsageError
from authority.pki import root_crls
from authority.pki.ca_certificates import CaCertificate
from authority.server.front import client_address
from hsm import der
from hsm.algorithms import algorithm
from hsm.errors import BadInput
from hsm.software import pkcs8
from hsm.userfiles.pem import certificates_in, crls_in, to_pem

_KEY = ed25519.Ed25519PrivateKey.from_private_bytes(bytes(32))
_NAME = x509.Name.from_rfc4514_string("CN=root")
_DATES = (datetime.datetime(2020, 1, 1), datetime.datetime(2099, 1, 1))
_PROXIES = (ipaddress.ip_network("127.0.0.0/8"),)
_scratch = tempfile.TemporaryDirectory(prefix="fuzz-")


def _certify(subject, key, usage, *extensions):
    builder = x509.CertificateBuilder(
        _NAME, x509.Name.from_rfc4514_string(subject), key, 1 + len(subject), *_DATES
    )
    for extension in (x509.KeyUsage(*(bit in usage for bit in range(9))), *extensions):
        builder = builder.add_extension(extension, True)
    return builder.sign(_KEY, None).public_bytes(Encoding.DER)


ROOT = _certify(
    "CN=root",
    _KEY.public_key(),
    (5, 6),
    x509.BasicConstraints(True, 1),
    x509.NameConstraints([x509.DNSName("example")], [x509.IPAddress(_PROXIES[0])]),
)
LEAF = _certify(
    "CN=a.example",
    mlkem.MLKEM768PrivateKey.from_seed_bytes(bytes(64)).public_key(),
    (2,),
    x509.SubjectAlternativeName([x509.DNSName("a.example")]),
)
CRL = x509.CertificateRevocationListBuilder(_NAME, *_DATES).sign(_KEY, None).public_bytes(Encoding.DER)
_SIGNED = {
    "version": "v1",
    "digest_algorithms": [],
    "encap_content_info": {"content_type": "data"},
    "signer_infos": [],
}
PKCS7 = cms.ContentInfo(
    {"content_type": "signed_data", "content": _SIGNED | {"certificates": [asn1_x509.Certificate.load(ROOT)]}}
).dump()


def _file(data):
    file = Path(_scratch.name, "input")
    file.write_bytes(data)
    return file


def check_published(data):
    """Whatever is found is found again in its own PEM."""
    for read, label in ((certificates_in, "CERTIFICATE"), (crls_in, "X509 CRL")):
        try:
            found = read(data, "it")
        except BadInput:
            continue
        assert read(to_pem(label, found[0]), "it") == found[:1]


def check_chains(data):
    """No changed leaf passes, and the same bytes as an issuer or a CRL cause only a refusal."""
    with warnings.catch_warnings(action="ignore"):
        for chain in ([data], [LEAF, data]):
            with contextlib.suppress(BadChain):
                assert check_chain(chain, [("dns", "a.example")], [ROOT], anchored=True)[0] == LEAF
            with contextlib.suppress(ValueError, IndexError):  # as its caller does
                assert set(download._in_order([*chain, ROOT])) == {*chain, ROOT}
        with contextlib.suppress(EnrollError):
            check_recipient([data], [ROOT], "dns:a.example")
            assert data == LEAF
        with contextlib.suppress(EnrollError):
            check_recipient([LEAF], [data])
        with contextlib.suppress(EnrollError):
            check_recipient([LEAF], [ROOT], None, [data])
            assert der.children(data)[0] == der.children(CRL)[0]
        for read in (CaCertificate, OutsideCertificate):
            with contextlib.suppress(ValueError):
                read(data)
        with contextlib.suppress(BadInput, UsageError):
            root_crls.read(_file(data))


def check_text(data):
    text = data.decode("utf-8", "replace")
    with contextlib.suppress(BadInput, ConfigError):
        assert read_invitation(_file(data), None)[1]
    assert "#" not in replies.resolve("https://ca.example/a/b?c", text)
    invitations.invitation_of({"externalAccountBinding": {"protected": text}})
    assert client_address("192.0.2.1", text, _PROXIES) == "192.0.2.1"
    ipaddress.ip_address(client_address("127.0.0.1", text, _PROXIES))
    log_entries.parse_line(text)
    with contextlib.suppress(UsageError):
        Search(text)
    with contextlib.suppress(ValueError, Rejected):
        reply = cbor.loads(data)
        assert not isinstance(reply, dict) or parse_status(reply).error.isprintable()
    with contextlib.suppress(UsageError), warnings.catch_warnings(action="ignore"):
        subordinate._parse_subject(text)
    proxy, _, exempt = text.replace("\0", "").partition("\n")
    with mock.patch.dict(os.environ, https_proxy=proxy, no_proxy=exempt), contextlib.suppress(ConfigError):
        assert all(each.host for each in proxies_for(parse_url("https://ca.example/")))


def check_board_roots(data):
    """A board's TLS gets each certificate of a PEM file, whatever text is before it, or the user is told."""
    loaded = []
    context = SimpleNamespace(
        load_verify_locations=lambda cadata: loaded.append(der.children(cadata) and cadata)
    )
    with contextlib.suppress(EnrollError):
        tls._trust(context, [data])
        assert loaded
    tls._trust(context, [data + b"\n" + to_pem("CERTIFICATE", ROOT)])
    assert loaded[-1] == ROOT


def check_private_key(data):
    """A key that loads is saved as a record that gives the same key."""
    with warnings.catch_warnings(action="ignore"):
        try:
            key = pkcs8.load(data)
        except BadInput:
            return
        assert pkcs8.load(key._stored()).spki == key.spki


def _private_key(key_type, private):
    return der.sequence(der.unsigned(b"\0"), algorithm(key_type).key_id, der.element(4, private))


def check_inventory(data):
    with contextlib.suppress(BadInput):
        Inventory([_file(data)])


FILE_TARGETS = {
    "published": (
        check_published,
        [ROOT + b"\xff" * 9, PKCS7, to_pem("PKCS7", PKCS7), to_pem("X509 CRL", CRL), CRL],
    ),
    "chains": (check_chains, [LEAF, ROOT, CRL]),
    "text": (
        check_text,
        [
            b'{"kid": "k", "key": "' + b"A" * 43 + b'"}',
            b"../c/./d?e#f",
            cbor.dumps({1: "p256", 3: 1, 4: bytes(32), 5: "wet", 6: [{1: "ml-kem-768"}], 7: True}),
            b"eyJraWQiOiJrIn0",
            b"192.0.2.7, [2001:db8::1]:443, 127.0.0.2",
            b'ca[1]: {"time": "2026-01-01T00:00:00Z", "event": "revoked", "serial": "01"}',
            b"/C=DE/O=Example\\, Ltd/CN=Device CA",
            b"http://user:word@proxy.example:3128\n.office.example,10.0.0.0/8",
        ],
    ),
    "board-roots": (check_board_roots, [ROOT, to_pem("CERTIFICATE", LEAF) * 2]),
    "private-key": (
        check_private_key,
        [
            _KEY.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()),
            _private_key("ml-kem-768", der.element(0x80, bytes(64))) + b"\0",
            _private_key("ml-dsa-44", bytes(32)),
            _private_key("ml-dsa-44", bytes(2560)),
            _private_key("ml-kem-512", der.sequence(der.element(4, bytes(64)), der.element(4, bytes(1632)))),
        ],
    ),
    "inventory": (
        check_inventory,
        [b"identifier;ek_sha256\r\npermanent-identifier:0042;" + b"ab" * 32 + b"\r\n"],
    ),
}
