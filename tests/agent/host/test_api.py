"""The library calls."""

import asyncio

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, mlkem

from agent import host


@pytest.fixture
def options(ca, tmp_path, name):
    invitation = ca.invite(f"dns:{name}", f"dns:*.{name}")
    return {
        "ca": ca.url,
        "trust": ca.root,
        "state": tmp_path / "state",
        "invitation": (invitation.kid, invitation.key),
    }


def test_a_key_from_cryptography_gets_a_certificate_and_is_not_stored(options, name):
    key = mlkem.MLKEM768PrivateKey.generate()
    issued = host.order_with_popkey([name], key, **options)
    secret, ciphertext = issued.certificate.public_key().encapsulate()
    assert key.decapsulate(ciphertext) == secret
    assert x509.load_pem_x509_certificates(issued.pem)[0] == issued.certificate
    assert sorted(path.name for path in options["state"].iterdir()) == ["accounts", "lock"]


def test_orders_in_one_event_loop_share_the_account(options, name):
    async def both():
        orders = [
            host.order_with_popkey_async(f"{n}.{name}", host.generate_key("ML-DSA-44"), **options)
            for n in "ab"
        ]
        return await asyncio.gather(*orders)

    assert len({issued.certificate.serial_number for issued in asyncio.run(both())}) == 2
    assert len(list(options["state"].glob("accounts/*"))) == 1


def test_a_generated_key_is_saved_privately_and_never_overwritten(tmp_path):
    key = host.generate_key("ml-kem-1024", tmp_path / "key.pem")
    with pytest.raises(host.ConfigError, match="exists"):
        host.generate_key("p256", tmp_path / "key.pem")
    assert host.load_key(tmp_path / "key.pem").spki == key.spki
    assert (tmp_path / "key.pem").stat().st_mode & 0o777 == 0o600


def test_the_live_key_decapsulates_and_signs(agent):
    with pytest.raises(host.EnrollError, match="no live certificate"), host.open_live_key(agent.state.root):
        pass
    agent.enroll(key_type="ml-kem-768")
    secret, ciphertext = agent.certificate().public_key().encapsulate()
    with host.open_live_key(agent.state.root) as key:
        assert key.decapsulate(ciphertext) == secret
    agent.enroll(key_type="p256")
    with host.open_live_key(agent.state.root) as key:
        from cryptography.hazmat.primitives.hashes import SHA256

        assert (
            agent.certificate().public_key().verify(key.sign_x509(b"hello"), b"hello", ec.ECDSA(SHA256()))
            is None
        )
