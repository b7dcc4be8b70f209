"""Chains signed with SLH-DSA, the one family that cryptography leaves to us to verify."""

import pytest
from cryptography import x509
from pqcrypto.sign import slh_dsa_sha2_128f

from agent.host.chains.chain import BadChain, check_chain
from hsm import der

SLH_DSA = der.sequence(der.oid("2.16.840.1.101.3.4.3.21"))
PUBLIC, PRIVATE = slh_dsa_sha2_128f.keygen()
NAMES = [("dns", "a.example")]


def certificate(issuer, subject, extension):
    issuer, subject = (x509.Name.from_rfc4514_string(name).public_bytes() for name in (issuer, subject))
    value = der.element(der.OCTET_STRING, extension.public_bytes())
    signed = der.sequence(
        der.element(0xA0, der.unsigned(b"\2")),
        der.unsigned(b"\1"),
        SLH_DSA,
        issuer,
        der.sequence(*[der.element(0x17, b"300101000000Z")] * 2),
        subject,
        der.sequence(SLH_DSA, der.bit_string(PUBLIC)),
        der.element(0xA3, der.sequence(der.sequence(der.oid(extension.oid.dotted_string), value))),
    )
    return der.sequence(signed, SLH_DSA, der.bit_string(slh_dsa_sha2_128f.sign(PRIVATE, signed)))


def test_an_slh_dsa_signature_and_its_issuers_name_are_verified():
    root = certificate("CN=root", "CN=root", x509.BasicConstraints(True, None))
    names = x509.SubjectAlternativeName([x509.DNSName("a.example")])
    leaf = certificate("CN=root", "CN=leaf", names)
    check_chain([leaf, root], NAMES, [root], anchored=True)
    for bad in (leaf.replace(b"leaf", b"loaf"), certificate("CN=other", "CN=leaf", names)):
        with pytest.raises(BadChain, match="not signed by the CA certificate after it"):
            check_chain([bad, root], NAMES, [root], anchored=True)
