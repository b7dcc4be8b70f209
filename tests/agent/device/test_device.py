"""The store and the application's API. Chains come from the cryptography library."""

import asyncio
import base64
import datetime
import json
import shutil
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, mldsa, mlkem, utils

from agent.core import cbor
from agent.core.errors import ConfigError, EnrollError
from agent.core.link.verbs import Verbs
from agent.device import Device
from agent.device.provisioning import provision
from agent.device.store import read_map
from firmware_shims.flash import Record
from tests.support.boards import provision_relayed, run_script, source

ISSUER = ec.generate_private_key(ec.SECP256R1())
SAMPLE = Path(__file__).with_name("state-v1.json")


def certificate(public_key, issuer=ISSUER):
    name, now = x509.Name.from_rfc4514_string("CN=test"), datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(name, name, public_key, x509.random_serial_number(), now, now)
    signed = builder.sign(issuer, hashes.SHA256() if issuer is ISSUER else None)
    return signed.public_bytes(serialization.Encoding.DER)


async def ordered_key(device):
    encoded = json.loads(await device.holder.begin("pk-01"))["popKey"]
    return serialization.load_der_public_key(base64.urlsafe_b64decode(encoded + "=="))


async def renew(device, issuer=ISSUER):
    key = await ordered_key(device)
    chain = [certificate(key, issuer), certificate(issuer.public_key(), issuer)]
    await device.holder.install(chain)
    await asyncio.sleep(0)
    return key, chain


def verify(key, signature, message):
    encoded = utils.encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
    key.verify(encoded, message, ec.ECDSA(hashes.SHA256()))


def unpack(sample, folder):
    for name, content in json.loads(sample.read_text()).items():
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_bytes(base64.b64decode(content))


def sizes(folder):
    return {path: path.stat().st_size for path in folder.rglob("data")}


def test_the_application_decapsulates_with_the_live_key_and_the_previous_one(tmp_path):
    device = Device(provision_relayed(tmp_path))
    assert (device.chain(), device.error) == ([], None)
    with pytest.raises(EnrollError, match="no certificate yet"):
        device.decapsulate(bytes(1088))
    old_secret, old = asyncio.run(renew(device))[0].encapsulate()
    assert device.decapsulate(old) == old_secret
    key, chain = asyncio.run(renew(device))
    secret, new = key.encapsulate()
    assert (device.chain(), device.decapsulate(new)) == (chain, secret)
    assert device.decapsulate(old, previous=True) == old_secret != device.decapsulate(old)
    with pytest.raises(EnrollError, match="cannot sign"):
        device.sign(b"")


def test_a_pending_order_changes_nothing_that_is_live_and_keeps_its_key_over_a_restart(tmp_path):
    state = provision_relayed(tmp_path, "p256")
    key, chain = asyncio.run(renew(Device(state)))
    staged = asyncio.run(ordered_key(Device(state)))
    device = Device(state)
    assert asyncio.run(ordered_key(device)) == staged != key
    assert device.chain() == chain
    verify(key, device.sign(b"reading 7"), b"reading 7")
    with pytest.raises(EnrollError, match="cannot decapsulate"):
        device.decapsulate(b"")


def test_callbacks_see_the_new_chain_and_one_that_fails_stops_nothing(tmp_path):
    device, seen = Device(provision_relayed(tmp_path)), []

    async def asynchronous():
        seen.append(device.chain())

    device.on_renewal(lambda: {}["a secret"])
    device.on_renewal(lambda: seen.append(device.chain()))
    device.on_renewal(asynchronous)
    chain = asyncio.run(renew(device))[1]
    assert seen == [chain, chain]
    assert device.error == "the renewal callback failed: KeyError"


def test_an_ml_dsa_87_chain_fits_and_renewals_never_grow_the_state(tmp_path):
    device, issuer = Device(provision_relayed(tmp_path, "ml-kem-1024")), mldsa.MLDSA87PrivateKey.generate()
    before = sizes(tmp_path)
    for _ in range(4):
        chain = asyncio.run(renew(device, issuer))[1]
        assert (device.chain(), sizes(tmp_path)) == (chain, before)
    assert sum(map(len, chain)) > 13_000


def test_a_damaged_pair_is_reported_and_the_previous_one_is_used(tmp_path):
    state = provision_relayed(tmp_path)
    key, chain = asyncio.run(renew(Device(state)))
    asyncio.run(renew(Device(state)))
    for slot, live, left in (("pair1", chain, "the other one is live"), ("pair0", [], "there is no other")):
        with Path(state, slot, "data").open("r+b") as file:
            file.seek(200)
            file.write(b"worn out")
        device = Device(state)
        assert (device.chain(), device.error.endswith(left)) == (live, True)
        if live:
            secret, ciphertext = key.encapsulate()
            assert device.decapsulate(ciphertext) == secret
    assert asyncio.run(renew(device))[1] == Device(state).chain()


def test_the_settings_survive_damage_to_one_copy_and_the_loss_of_both_is_an_error(tmp_path):
    state = provision_relayed(tmp_path, "p256")
    provision_relayed(tmp_path, "ml-kem-512")
    Path(state, "settings1", "data").write_bytes(b"junk")
    assert Device(state).holder.algorithm.name == "ml-kem-512"
    shutil.rmtree(Path(state, "settings0"))
    with pytest.raises(ConfigError, match="no settings"):
        Device(state)


def test_settings_that_a_later_release_added_are_ignored(tmp_path):
    state = provision_relayed(tmp_path)
    provision(state, read_map(Record(state + "/settings")) | {"colour": "blue"})
    assert Device(state).holder.algorithm.name == "ml-kem-768"


def test_the_state_that_the_first_release_wrote_still_opens(tmp_path):
    """Its keys come from the seeds 0..63 (previous), 64..127 (live), 128..191 (staged) and 192..255."""
    unpack(SAMPLE, tmp_path)
    previous, live, staged = (
        mlkem.MLKEM768PrivateKey.from_seed_bytes(bytes(range(start, start + 64))).public_key()
        for start in (0, 64, 128)
    )
    (old_secret, old), (secret, new) = previous.encapsulate(), live.encapsulate()
    script = """
        import asyncio
        from agent.device import Device
        device = Device("pkenroll")
        report((device.error, bytes(device.decapsulate(data[0], True)), bytes(device.decapsulate(data[1]))))
        report(device.chain()[0])
        report(asyncio.run(device.holder.begin("pk-01")))
        report(asyncio.run(device.holder.attest("t" * 22 + "." + "k" * 43)))
        alone = device._standalone_role()
        report((device.slots[0].store.is_current(), alone.clock.floor(), alone._notes.get("account")))
    """
    secrets, leaf, order, attestation, notes = run_script(tmp_path, source(), script, [old, new])
    assert secrets == (None, old_secret, secret)
    assert x509.load_der_x509_certificate(leaf).public_key() == live
    assert json.loads(order)["identifiers"] == [{"type": "permanent-identifier", "value": "0042"}]
    assert base64.urlsafe_b64decode(json.loads(order)["popKey"] + "==").endswith(staged.public_bytes_raw())
    statement = cbor.loads(attestation)["attStmt"]
    attester = x509.load_der_x509_certificate(statement["x5c"][0]).public_key()
    attester.verify(statement["sig"], b"t" * 22 + b"." + b"k" * 43, ec.ECDSA(hashes.SHA256()))
    assert notes == (True, 1_790_000_000, "https://ca.example/account/1")


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (OSError("a secret"), "OSError"),
        (OSError(5, "a secret"), "OSError: errno 5"),
        (ImportError("a secret"), "ImportError"),
        (AttributeError("a secret"), "AttributeError"),
        (NameError("a secret"), "NameError"),
    ],
)
def test_no_words_of_a_callback_reach_the_gateway(tmp_path, error, told):
    device = Device(provision_relayed(tmp_path, "p256"))

    def fail():
        raise error

    device.on_renewal(fail)
    asyncio.run(renew(device))
    assert asyncio.run(Verbs(device).answer({0: "status"}))[5] == "the renewal callback failed: " + told
