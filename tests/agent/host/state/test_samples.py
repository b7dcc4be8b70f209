"""A state directory from each release opens whole."""

import asyncio
import shutil
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.serialization import load_der_public_key, load_pem_private_key

from agent.host import management, open_live_key
from agent.host.health import health
from agent.host.ordering import pending_order
from agent.host.state.account_folders import present_url
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore
from tests.support.agent import Clock

SAMPLES = Path(__file__).parents[1] / "samples"


def public_key(seed):
    return MLKEM768PrivateKey.from_seed_bytes(bytes([seed]) * 64).public_key()


@pytest.mark.parametrize("sample", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_a_state_directory_from_each_release_opens_whole(tmp_path, sample):
    state = State(shutil.copytree(sample, tmp_path / "state", symlinks=True))
    store = CertificateStore(state, "default")
    certificate = x509.load_pem_x509_certificate((store.link / "cert.pem").read_bytes())
    report = health(store, int(certificate.not_valid_before_utc.timestamp()) + 3600)
    assert (report.state, report.last_error, report.key_held) == ("failing", "busy", "file")
    assert (report.identifiers, store.settings().deploy_hook) == (["dns:meter.plant.example"], "true")

    secret, ciphertext = public_key(2).encapsulate()
    with open_live_key(state.root) as key:
        assert (key.decapsulate(ciphertext), certificate.public_key()) == (secret, public_key(2))
    assert load_pem_private_key(store.next().record(), None).public_key() == public_key(3)
    assert pending_order(store.next()).get("order")["dialect"] == "pk-01"

    async def account():
        async with management.existing_account(state, None, Clock()) as connection:
            opened = await connection.account()
            return connection.roots, opened.invitation, await opened.url(), opened.key.spki

    roots, invitation, url, spki = asyncio.run(account())
    x509.load_pem_x509_certificate((store.link / "chain.pem").read_bytes()).verify_directly_issued_by(
        x509.load_der_x509_certificate(roots[0])
    )
    assert (len(invitation[1]), url.startswith("https://127.0.0.1:"), load_der_public_key(spki).key_size) == (
        32,
        True,
        256,
    )

    (store.link / "key.pem").unlink()
    store.repair()
    assert x509.load_pem_x509_certificate((store.link / "cert.pem").read_bytes()).public_key() == public_key(
        1
    )


def test_the_settings_accounts_and_move_that_release_0_2_0_stored_are_understood(tmp_path):
    state = State(shutil.copytree(SAMPLES / "v1-0.2.0", tmp_path / "state", symlinks=True))
    settings = CertificateStore(state, "default").settings()
    assert (settings.group, settings.common_name) == ("0", True)
    assert settings.accept_names == ["dns:www.meter.plant.example"]
    assert present_url(state, settings.ca.replace("127.0.0.1", "localhost")) == settings.ca

    async def accounts():
        async with management.existing_account(state, None, Clock()) as connection:
            return {await each.url(): each.key.spki for each in await connection.accounts()}

    assert len(set(asyncio.run(accounts()).values())) == 2
