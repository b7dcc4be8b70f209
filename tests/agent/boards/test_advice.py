"""What `board flash` says beforehand about TLS and memory."""

import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding

import authority
from agent.boards import mbedtls, standalone_settings
from agent.core.errors import ConfigError
from firmware_shims.flash import Record
from hsm.userfiles.pem import read_certificates
from tests.support.boards import command_here, run_script, source

NO_TLS = "device.tls_context will not work"
CONSTRAINTS = x509.NameConstraints([x509.DNSName("plant.example")], None)
PRIVATE = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), b"\5\0")
P256, ED25519 = ec.generate_private_key(ec.SECP256R1()), ed25519.Ed25519PrivateKey.generate()


def ca_certificate(key=P256, signer=P256, extension=None, critical=True):
    name, now = x509.Name.from_rfc4514_string("CN=CA"), datetime.datetime(2026, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now.replace(year=2046))
    builder = builder.add_extension(x509.BasicConstraints(True, None), True)
    builder = builder.add_extension(extension, critical) if extension else builder
    return builder.sign(signer, None if signer is ED25519 else hashes.SHA256()).public_bytes(Encoding.DER)


def test_the_objections_are_those_of_the_real_mbedtls(tmp_path):
    authority.create(tmp_path / "ca", ["127.0.0.1"], "ml-dsa-65")
    cases = [
        (ca_certificate(), None),
        (ca_certificate(rsa.generate_private_key(65537, 2048)), None),
        (ca_certificate(extension=CONSTRAINTS, critical=False), None),
        (ca_certificate(extension=PRIVATE, critical=False), None),
        (ca_certificate(extension=CONSTRAINTS), "has critical name constraints"),
        (ca_certificate(extension=PRIVATE), "has the critical extension 1.3.6.1.4.1.32473.1"),
        (ca_certificate(signer=ED25519), "is signed with neither ECDSA nor RSA"),
        (read_certificates(tmp_path / "ca/issuers/1/cert.pem")[0], "has a key that is neither ECDSA nor RSA"),
    ]
    script = """
        import tls
        for certificate in data:
            try:
                report(tls.SSLContext(tls.PROTOCOL_TLS_CLIENT).load_verify_locations(certificate) is None)
            except ValueError:
                report(False)
    """
    parsed = run_script(tmp_path, source(), script, [der for der, _ in cases])
    assert parsed == [objection is None for _, objection in cases]
    assert [mbedtls.objection(der) for der, _ in cases] == [objection for _, objection in cases]


def test_a_standalone_board_gets_no_root_that_would_stop_its_tls():
    good, bad = ca_certificate(), ca_certificate(extension=CONSTRAINTS)
    arguments = (["dns:a.example"], "p256", "https://ca.example/")
    assert standalone_settings(*arguments, [bad, good, good])["ca"]["roots"] == [good]
    with pytest.raises(ConfigError, match="the first has critical name constraints"):
        standalone_settings(*arguments, [bad])
    with pytest.raises(ConfigError, match=r"not an X\.509"):
        standalone_settings(*arguments, [good[:-1]])


def notes(board, *options, name="unix"):
    return command_here("board", "flash", name, "--port", board.port, *options).stderr


@pytest.fixture
def relayed(tmp_path):
    (tmp_path / "secret").write_text("5e" * 32)
    return ["--id", "permanent-identifier:{serial}", "--fleet-secret", tmp_path / "secret"]


def test_flashing_warns_of_a_board_that_cannot_do_tls(plug_in, relayed, tmp_path):
    board = plug_in()
    assert NO_TLS not in notes(board, *relayed)
    Record(str(board.folder / "pkenroll/pair")).write(
        [bytes(34), b"", b"", ca_certificate(extension=CONSTRAINTS)]
    )
    assert "its chain has critical name constraints" in notes(board)
    assert "it has no signing key" in notes(board, *relayed, "--key-type", "ml-kem-512")
    (tmp_path / "offline.toml").write_text('architecture = "x64"')
    assert "it has no network" in notes(board, *relayed, name=tmp_path / "offline.toml")
    board.type("import sys; sys.modules.pop('ssl', 0)")
    (board.folder / "ssl.py").write_text("raise ImportError")
    assert "its firmware has no ssl module" in notes(board, *relayed)


def test_flashing_warns_of_an_ml_dsa_issuer_and_of_a_small_esp32(plug_in, relayed, tmp_path):
    folder = tmp_path / "ca"
    authority.create(folder, ["127.0.0.1"], "ml-dsa-65")
    board = plug_in(platform="esp32")
    found = notes(board, *relayed, "--attest", "--ca-dir", folder)
    assert "its chain has a key that is neither ECDSA nor RSA" in found
    assert "PSRAM" not in found
    standalone = ["--role", "standalone", "--ca", "https://127.0.0.1:9/", "--trust", folder / "root.pem"]
    found = notes(board, *relayed[:2], *standalone)
    assert "one of the roots has a key that is neither" in found
    assert "this ESP32 has no PSRAM" in found
    assert "PSRAM" not in notes(plug_in(platform="esp32", heap="2M"), *relayed[:2], *standalone)
