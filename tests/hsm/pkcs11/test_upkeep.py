"""Years of use: restarts, dropped logins, power cuts, and what is left in the token."""

import ctypes
import os
import shutil

import pkcs11
import pytest
from cryptography.hazmat.primitives.serialization import load_der_public_key
from pkcs11 import Attribute, Mechanism, ObjectClass, TokenFlag, exceptions

from hsm import HsmError
from hsm.algorithms import algorithm
from hsm.pkcs11 import keys, keytypes
from tests.support.tokens import LABEL

P256, ED25519, ML_KEM = map(algorithm, ("p256", "ed25519", "ml-kem-768"))


def interrupt(token, how):
    """Do to SoftHSM, behind the back end's back, what a real token does by itself."""
    module = ctypes.CDLL(token.module)
    session = pkcs11.lib(token.module).get_token(token_label=LABEL).open()
    argument = {
        "C_Logout": session.handle,
        "C_CloseAllSessions": session.token.slot.slot_id,
        "C_Finalize": 0,
    }[how]
    assert getattr(module, how)(ctypes.c_ulong(argument)) == 0


def test_private_keys_are_sensitive_and_can_do_one_thing(token, start):
    backend = start(token.uri())
    kinds = [P256, algorithm("rsa2048"), ML_KEM if "NSS_LIB_PARAMS" in token.env else ED25519]
    for kind in kinds:
        backend.generate(kind)
    with token.session() as session:
        found = list(session.get_objects({Attribute.CLASS: ObjectClass.PRIVATE_KEY}))
        assert len(found) == len(kinds)
        for key in found:
            assert all(key[Attribute[name]] for name in ("PRIVATE", "SENSITIVE", "ALWAYS_SENSITIVE"))
            assert not any(key[Attribute[name]] for name in ("EXTRACTABLE", "DECRYPT", "UNWRAP", "DERIVE"))


def test_a_key_cannot_be_wrapped_out_of_softhsm(softhsm, start):
    start(softhsm.uri()).generate(P256)
    with softhsm.session() as session:
        wrapper = session.generate_key(pkcs11.KeyType.AES, 256)
        with pytest.raises(exceptions.KeyUnextractable):
            wrapper.wrap_key(session.get_key(ObjectClass.PRIVATE_KEY), mechanism=Mechanism.AES_KEY_WRAP_PAD)


def test_a_key_that_the_token_leaves_extractable_is_destroyed_and_refused(softhsm, start, monkeypatch):
    def careless(session, kind, key_id, label):
        return keytypes._generate(session, kind, {Attribute.EXTRACTABLE: True}, id=key_id, store=True)

    monkeypatch.setattr(keytypes, "generate", careless)
    with pytest.raises(HsmError, match="can be read out"):
        start(softhsm.uri()).generate(P256)
    assert softhsm.objects() == []


def test_a_token_without_hkdf_gives_the_same_proof(nss, start, monkeypatch):
    key = start(nss.uri()).generate(ML_KEM)
    _, ciphertext = load_der_public_key(key.spki).encapsulate()
    inside = key.confirm(ciphertext, b"label", b"message")
    monkeypatch.setattr(keys, "HKDF_DERIVE", Mechanism.SEED_KEY_GEN + 0x7000)
    monkeypatch.setattr(keys, "_mac", None)
    assert key.confirm(ciphertext, b"label", b"message") == inside


def test_an_all_zero_secret_is_noticed_inside_the_token(nss, start, monkeypatch):
    def zeros(private, *_):
        template = {
            Attribute.CLASS: ObjectClass.SECRET_KEY,
            Attribute.KEY_TYPE: pkcs11.KeyType.GENERIC_SECRET,
            Attribute.VALUE: bytes(32),
            Attribute.DERIVE: True,
        }
        return keys._temporary(private.session.create_object(template))

    key = start(nss.uri()).generate(ML_KEM)
    monkeypatch.setattr(keys, "_secret", zeros)
    with pytest.raises(HsmError, match="all-zero"):
        key.confirm(os.urandom(1088), b"label", b"message")


@pytest.mark.parametrize("how", ["C_Logout", "C_CloseAllSessions", "C_Finalize"])
def test_every_operation_survives_a_restart_or_a_dropped_login(softhsm, start, how):
    backend = start(softhsm.uri("object=tls"))
    lasting = backend.generate_lasting(ED25519)
    interrupt(softhsm, how)
    assert backend.existing().spki == lasting.spki
    interrupt(softhsm, how)
    key = backend.generate(ED25519)
    interrupt(softhsm, how)
    load_der_public_key(key.spki).verify(key.sign(b"message"), b"message")
    interrupt(softhsm, how)
    assert backend.open(backend.record(key)).spki == key.spki
    interrupt(softhsm, how)
    assert len(backend.keys()) == 2
    interrupt(softhsm, how)
    backend.delete(backend.record(key))
    assert len(softhsm.objects()) == 2


def test_an_unplugged_token_means_try_later_and_works_when_it_is_back(softhsm, start):
    key = start(softhsm.uri()).generate(ED25519)
    [folder] = (softhsm.folder / "tokens").iterdir()
    interrupt(softhsm, "C_Finalize")
    aside = folder.rename(softhsm.folder / "aside")
    with pytest.raises(HsmError, match="finds no token") as away:
        key.sign(b"message")
    assert away.value.exit_status == 75
    aside.rename(folder)
    load_der_public_key(key.spki).verify(key.sign(b"message"), b"message")


@pytest.mark.parametrize(
    ("error", "attempts", "status", "message"),
    [(exceptions.DeviceError, 3, 75, "DeviceError"), (exceptions.DeviceMemory, 1, 1, "It is full")],
)
def test_a_failing_token_is_tried_a_bounded_number_of_times(
    softhsm, start, monkeypatch, error, attempts, status, message
):
    calls, generate = [], keytypes.generate

    def lose_the_reply(*arguments):
        calls.append(generate(*arguments))
        raise error

    monkeypatch.setattr(keytypes, "generate", lose_the_reply)
    backend = start(softhsm.uri())
    with pytest.raises(HsmError, match=message) as failure:
        backend.generate(P256)
    assert (len(calls), failure.value.exit_status) == (attempts, status)
    assert len(softhsm.objects()) == 2
    backend.sweep([])
    assert softhsm.objects() == []


def test_a_write_protected_token_still_signs(softhsm, faults, start):
    backend = start(softhsm.uri("object=tls"))
    backend.generate_lasting(P256)
    backend.close()
    faults["flags"] = lambda flags: flags | TokenFlag.WRITE_PROTECTED
    assert len(backend.existing().sign(b"message")) == 64
    with pytest.raises(HsmError, match="write-protected"):
        backend.generate(P256)


def test_closing_one_back_end_leaves_the_others_logged_in(token, start):
    first, second = start(token.uri()), start(token.uri())
    first.generate(P256)
    key = second.generate(P256)
    token.pin_file.unlink()
    first.close()
    assert len(key.sign(b"message")) == 64


def test_a_deleted_key_is_reported_as_gone(token, start):
    backend = start(token.uri())
    record = backend.record(backend.generate(P256))
    backend.delete(record)
    with pytest.raises(HsmError, match="does not hold the key"):
        backend.open(record)
    assert token.objects() == []


def test_a_sweep_removes_only_the_unrecorded_keys_of_its_own_state_folder(token, start, tmp_path):
    ours = start(token.uri(), tmp_path / "ours")
    kept = ours.record(ours.generate(P256))
    shutil.copytree(tmp_path / "ours", tmp_path / "clone")
    clone = start(token.uri(), tmp_path / "clone")
    clone.generate(P256).close()
    start(token.uri("object=lasting"), tmp_path / "ours").generate_lasting(P256)
    being_stored = ours.generate(P256)
    wanted = token.objects()

    for _ in range(3):
        ours.generate(P256).close()  # the power fails before its record is stored
    start(token.uri(), tmp_path / "ours").sweep([kept, b"-----BEGIN PRIVATE KEY-----"])
    assert token.objects() == wanted
    assert len(wanted) == 8
    assert len(being_stored.sign(b"message")) == 64
    assert len([path for path in (tmp_path / "ours").rglob("*") if path.is_file()]) == 2


def test_a_sweep_that_cannot_read_a_record_removes_nothing(softhsm, start):
    backend = start(softhsm.uri())
    record = backend.record(backend.generate(P256))
    for size in (0, 4, 20, record.index(b"id=") + 12):
        with pytest.raises(HsmError):
            backend.sweep([record[:size]])
    assert len(softhsm.objects()) == 2


def test_what_the_first_release_stored_is_still_understood(nss, start, tmp_path):
    folder = tmp_path / "pkcs11" / "e70259259e674e50"
    (folder / "made-v1").mkdir(parents=True)
    (folder / "rejected-pins.json").write_text('{"version": 1, "rejected": [["OLD", 712]]}')
    live, stray = (b"pke\x01" + bytes([number]) * 12 for number in (1, 2))
    with nss.session() as session:
        for key_id in (live, stray):
            template = {Attribute.PARAMETER_SET: 2}
            session.generate_keypair(pkcs11.KeyType.ML_KEM, id=key_id, store=True, public_template=template)
            (folder / "made-v1" / key_id.hex()).touch()
    record = b"pkcs11:token=device;id=%70%6B%65%01" + b"%01" * 12 + b";object=pkenroll;type=private\n"
    with pytest.raises(HsmError, match="not sent again"):
        start(nss.uri(pin="pin-value=never-sent")).open(record)
    backend = start(nss.uri())
    backend.sweep([record])
    assert backend.open(record).algorithm.name == "ml-kem-768"
    assert [key_id for _, _, key_id in nss.objects()] == [live, live]
