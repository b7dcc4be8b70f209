"""Keys and chains from OpenSSL, in files, SoftHSM, swtpm and on an emulated board, against our CA."""

import json
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import mlkem

from agent.core.errors import Refused
from agent.core.holder.packed import PackedAttester
from agent.gateway import fleet
from authority.settings import read as read_ca_settings
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.userfiles.pem import read_certificates, to_pem
from tests.agent.boards.test_flash import enrolled, flash, settings
from tests.support import pkenroll, program
from tests.support.attestation import command_here
from tests.support.boards import plug_in, power_on
from tests.support.ca import Ca
from tests.support.ca_client import Key, b64, member
from tests.support.factory import Certified, OpensslFactory, section
from tests.support.link import Service, simulate
from tests.support.manual import code_blocks, run_page
from tests.support.tokens import LABEL, PIN, softhsm
from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "plug_in", "power_on", "simulate", "softhsm", "swtpm", "tpm_factory"]


@pytest.fixture(scope="module")
def factory(tmp_path_factory):
    return OpensslFactory(tmp_path_factory.mktemp("factory"))


@pytest.fixture(scope="module")
def ca(tmp_path_factory, factory):
    with Ca(tmp_path_factory.mktemp("ca"), section(factory.root, crls=str(factory.crl()))) as running:
        yield running


def in_softhsm(token, key_file):
    label = key_file.stem
    where = ["--token", LABEL, "--label", label, "--id", label.encode().hex(), "--pin", PIN]
    subprocess.run([program("softhsm2-util"), "--import", key_file, *where], check=True, capture_output=True)
    return token.uri(f"object={label}")


def imported(state, key, chain, status=0):
    return command_here(
        "attestation", "import", "--state", state, "--key", key, "--chain", chain, status=status
    )


def enroll(ca, state, serial, *more, status=0):
    where = ["--state", state, "--ca", ca.url, "--trust", ca.root]
    return pkenroll(
        "enroll", *where, "--id", f"permanent-identifier:{serial}", "--attest", *more, status=status
    )


def assert_is_ml_kem_for(certificate, serial):
    assert isinstance(certificate.public_key(), mlkem.MLKEM768PublicKey)
    assert certificate.subject.get_attributes_for_oid(x509.NameOID.SERIAL_NUMBER)[0].value == serial


def live(state):
    return x509.load_pem_x509_certificate((state / "live/default/cert.pem").read_bytes())


def put_in_chain(state, chain):
    """What a thief would do, since the agent takes no certificate without its key."""
    file = state / "attestation/factory.json"
    x5c = list(map(b64, read_certificates(chain)[1:]))
    file.write_text(json.dumps(json.loads(file.read_text()) | {"x5c": x5c}))


def test_a_factory_key_in_softhsm_earns_an_ml_kem_certificate_until_its_maker_revokes_it(
    ca, factory, softhsm, tmp_path
):
    key, chain = factory.device("PLANT-1")
    imported(tmp_path, in_softhsm(softhsm, key), chain)
    enroll(ca, tmp_path, "PLANT-1", "--key-type", "ml-kem-768")
    assert_is_ml_kem_for(first := live(tmp_path), "PLANT-1")
    assert not any(b"PRIVATE KEY" in file.read_bytes() for file in (tmp_path / "attestation").iterdir())
    pkenroll("renew", "--state", tmp_path, "--force")
    assert live(tmp_path).public_key() != first.public_key()
    factory.crl("PLANT-1")
    refused = pkenroll("renew", "--state", tmp_path, "--force", status=1)
    assert "is revoked" in refused.stderr + refused.stdout


def test_another_customers_device_a_copied_certificate_and_a_name_outside_the_patterns_are_refused(
    ca, factory, softhsm, tmp_path
):
    ours, (key, chain) = factory.device("PLANT-2")[1], factory.device("OTHER-2")
    uri = in_softhsm(softhsm, key)
    imported(tmp_path, uri, chain)
    assert "another device's" in enroll(ca, tmp_path, "PLANT-2", status=1).stderr
    assert "OTHER-2 is refused" in enroll(ca, tmp_path, "OTHER-2", status=1).stderr
    assert "0 certificates for this key" in imported(tmp_path, uri, ours, status=2).stderr
    put_in_chain(tmp_path, ours)
    assert "sig does not verify" in enroll(ca, tmp_path, "PLANT-2", status=1).stderr


def test_a_linux_device_does_the_same_through_a_gateway(simulate, factory, softhsm, tmp_path):
    simulation = simulate(
        ca_settings=section(factory.root), gateway_settings={"eab_key_file": None, "eab_kid": None}
    )
    link = "tcp://{}:{}".format(*simulation.gateway.address)

    def outcome(certified, claimed, event, count, copied=None):
        state, credential = tmp_path / certified, tmp_path / f"{certified}.json"
        key, chain = factory.device(certified)
        imported(state, in_softhsm(softhsm, key), chain)
        if copied:
            put_in_chain(state, factory.device(claimed)[1])
        names = [f"permanent-identifier:{claimed}"]
        fleet.write_credential(credential, *fleet.credential(simulation.gateway.secret, certified, names))
        options = ["--state", state, "--credential", credential, "--link", link, "--key-type", "ml-kem-768"]
        with Service(tmp_path, "device", "device", *options, "--attest"):
            return simulation.wait_for(event, count=count)

    outcome("PLANT-3", "PLANT-3", "issued", 1)
    assert_is_ml_kem_for(live(tmp_path / "PLANT-3"), "PLANT-3")
    assert "another device's" in outcome("OTHER-4", "PLANT-4", "failed", 1)["detail"]
    assert "sig does not verify" in outcome("OTHER-5", "PLANT-5", "failed", 2, copied=True)["detail"]
    assert "OTHER-6 is refused" in outcome("OTHER-6", "OTHER-6", "failed", 3)["detail"]


def test_the_factory_key_and_the_orders_keys_share_a_token(ca, factory, softhsm, tmp_path):
    key, chain = factory.device("PLANT-7", "rsa:2048")
    imported(tmp_path, in_softhsm(softhsm, key), chain)
    enroll(ca, tmp_path, "PLANT-7", "--key", softhsm.uri())
    pkenroll("renew", "--state", tmp_path, "--force")
    pkenroll("renew", "--state", tmp_path, "--force")
    assert [kind for kind, label, _ in softhsm.objects() if label == "PLANT-7"] == [
        "PRIVATE_KEY",
        "PUBLIC_KEY",
    ]


def test_a_factory_key_in_a_tpm_needs_no_inventory_line(ca, factory, swtpm, tmp_path):
    attributes = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|sign"
    swtpm.tool("createprimary", "-G", "ecc256:ecdsa-sha256:null", "-a", attributes, "-c", "idevid.ctx")
    swtpm.tool("evictcontrol", "-c", "idevid.ctx", "0x81020000")
    swtpm.tool("readpublic", "-c", "0x81020000", "-f", "pem", "-o", "idevid.pem")
    public = swtpm.folder / "idevid.pem"
    factory.openssl(
        f"x509 -new -force_pubkey {public} -subj /serialNumber=PLANT-8 "
        "-CA root.pem -CAkey root.key -out tpm.pem"
    )
    tpm = f"tpm:{swtpm.tcti}"
    assert "names no key that exists" in imported(tmp_path, tpm, factory.folder / "tpm.pem", status=2).stderr
    imported(tmp_path, f"{tpm}?handle=0x81020000", factory.folder / "tpm.pem")
    enroll(ca, tmp_path, "PLANT-8", "--key", tpm, "--key-type", "ml-kem-768")
    assert_is_ml_kem_for(live(tmp_path), "PLANT-8")


def test_a_certificate_signed_with_sha1_is_refused(ca, factory):
    device = Certified("CN=x")
    (factory.folder / "public.pem").write_bytes(to_pem("PUBLIC KEY", device.key.spki))
    factory.openssl(
        "x509 -new -sha1 -force_pubkey public.pem -subj /serialNumber=PLANT-9 "
        "-CA root.pem -CAkey root.key -out sha1.pem"
    )
    x5c = read_certificates(factory.folder / "sha1.pem")
    assert "from no root" in device.refusal(member(ca), "permanent-identifier:PLANT-9", x5c=x5c)


def test_importing_again_replaces_the_key_and_mends_damage_and_our_own_certificate_comes_first(
    factory, tmp_path
):
    folder = tmp_path / "attestation"
    imported(tmp_path, *factory.device("PLANT-10"))
    imported(tmp_path, *factory.device("PLANT-11", "ed25519"))
    (key,) = folder.glob("*.key.pem")
    assert key.stat().st_mode & 0o777 == 0o600
    (folder / "factory.json").write_text("{")
    imported(tmp_path, *factory.device("PLANT-12"))
    assert len(json.loads((folder / "factory.json").read_text())["x5c"]) == 2
    (folder / "identity.json").touch()
    assert "used before any other" in imported(tmp_path, *factory.device("PLANT-13"), status=2).stderr
    (tmp_path / "kem.pem").write_bytes(
        (backend := open_backend(None)).record(backend.generate(algorithm("ml-kem-768")))
    )
    assert "ECDSA, RSA or Ed25519" in imported(tmp_path, tmp_path / "kem.pem", factory.root, status=2).stderr


@pytest.mark.parametrize(
    "header", [b'{"alg":"ES256","typ":"JWT"}', b'{"\\u0061lg":"ES256"}', '{"alg":"ES256"}'.encode("utf-16")]
)
def test_a_gateway_cannot_have_the_factory_key_sign_a_jwt(header):
    key = open_backend(None).generate(algorithm("p256"))
    with pytest.raises(Refused, match="JWS"):
        PackedAttester(key, []).statement(f"{b64(header)}.{Key().thumbprint}".encode(), key)


def test_a_board_is_flashed_with_its_factory_key_and_enrolls_through_a_gateway(
    simulate, factory, plug_in, power_on, tmp_path
):
    simulation, board = (
        simulate(ca_settings=section(factory.root), gateway_settings={"eab_key_file": None, "eab_kid": None}),
        plug_in(),
    )
    (tmp_path / "secret").write_text(simulation.gateway.secret.hex())
    options = [
        "--fleet-secret",
        tmp_path / "secret",
        "--gateway",
        "{}:{}".format(*simulation.gateway.address),
    ]
    options += ["--id", "permanent-identifier:PLANT-20", "--key-type", "ml-kem-768"]

    def given(key, chain):
        return [*options, "--factory-key", key, "--factory-chain", chain]

    key, chain = factory.device("PLANT-20")
    assert (
        "only with P-256" in flash(board, *given(*factory.device("PLANT-21", "ed25519")), status=2)["error"]
    )
    assert "takes a file" in flash(board, *given("tpm:", chain), status=2)["error"]
    assert flash(board, *given(key, chain))["attests"]
    assert_is_ml_kem_for(x509.load_der_x509_certificate(enrolled(board, power_on)[0][0]), "PLANT-20")
    before = settings(board)
    assert flash(board, *options)["has_certificate"]
    assert settings(board) == before

    certified = plug_in()
    flash(certified, *options, "--attest", "--ca-dir", simulation.ca.folder)
    assert "would replace for good" in flash(certified, *given(key, chain), status=2)["error"]


def test_the_guide_works_as_written(factory, tmp_path):
    key, chain = factory.device("PLANT-0042")
    for name, file in (
        ("maker-root.pem", factory.root),
        ("factory-key.pem", key),
        ("factory-chain.pem", chain),
    ):
        (tmp_path / name).write_bytes(file.read_bytes())
    run_page("docs/factory.md", tmp_path, ports=[8443])
    assert_is_ml_kem_for(live(tmp_path / "state"), "PLANT-0042")
    for block in code_blocks("docs/factory.md", "toml"):
        (tmp_path / "ca/authority.toml").write_text(f'hosts = ["127.0.0.1"]\n{block}')
        assert len(read_ca_settings(tmp_path / "ca").attestation.factory) == 1
