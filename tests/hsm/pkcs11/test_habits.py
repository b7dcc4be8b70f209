"""The habits of hardware tokens that cannot be had here, each laid over SoftHSM."""

import hashlib

import pytest
from pkcs11 import Attribute, ObjectClass, exceptions

from hsm import HsmError
from hsm.algorithms import algorithm
from hsm.pkcs11 import keytypes
from hsm.software.classical import NoPss
from tests.support.tokens import add_rsa_key_without_pss

P256 = algorithm("p256")


def atecc608(session, generate, kind, label):
    """Its id is a hash of the public key, and its labels are short."""
    assert len(label) <= 30
    pair = generate(session, kind, b"", label)
    own = hashlib.sha1(pair[0][Attribute.EC_POINT]).digest()
    for half in pair:
        half[Attribute.ID] = own
    return pair


def se050(session, generate, kind, label):
    """Its id is a hash of the label, it shows a label of its own, and it replaces the key with that id."""
    own = hashlib.sha512(label.encode()).digest()[-4:]
    for old in list(session.get_objects({Attribute.ID: own})):
        old.destroy()
    return generate(session, kind, own, f"sss:{own.hex().upper()}")


def adopt(monkeypatch, habit):
    generate = keytypes.generate
    monkeypatch.setattr(keytypes, "generate", lambda s, kind, _, label: habit(s, generate, kind, label))


@pytest.mark.parametrize("habit", [atecc608, se050])
def test_a_token_that_names_keys_itself_keeps_the_wanted_ones_alone(softhsm, start, monkeypatch, habit):
    adopt(monkeypatch, habit)
    owners = start(softhsm.uri("object=owner"))
    lasting = owners.record(owners.generate_lasting(P256))
    backend, records = start(softhsm.uri("object=tls")), []
    for _ in range(4):
        key = backend.generate(P256)
        records.append(backend.record(key))
        key.close()
        backend.sweep(records[-2:])
        assert len({backend.open(record).spki for record in records[-2:]}) == len(records[-2:])
    assert len(softhsm.objects()) == 6
    backend.delete(records[-2])
    backend.delete(lasting)
    assert len(softhsm.objects()) == 4
    assert all(backend.open(record).sign(b"message") for record in (lasting, records[-1]))


def test_a_key_whose_own_id_was_never_learnt_is_found_by_its_label(softhsm, start, monkeypatch):
    def power_cut(*arguments):
        atecc608(*arguments)
        raise SystemExit

    adopt(monkeypatch, power_cut)
    with pytest.raises(SystemExit):
        start(softhsm.uri()).generate(P256)
    [listed] = start(softhsm.uri()).keys()
    assert listed["managed"]
    start(softhsm.uri()).sweep([])
    assert softhsm.objects() == []


def test_another_key_that_has_taken_over_an_id_is_not_swept(softhsm, start, monkeypatch):
    adopt(monkeypatch, se050)
    start(softhsm.uri()).generate(P256).close()
    with softhsm.session() as session:
        for half in list(session.get_objects({Attribute.TOKEN: True})):
            half[Attribute.LABEL] = "the owner's"
    start(softhsm.uri()).sweep([])
    assert len(softhsm.objects()) == 2


def test_a_module_that_ignores_a_search_loses_no_other_key(softhsm, start, monkeypatch):
    start(softhsm.uri("object=owner")).generate_lasting(P256)
    backend = start(softhsm.uri())
    record = backend.record(backend.generate(P256))
    monkeypatch.setattr(
        "hsm.pkcs11.backend.search",
        lambda session, kind, _: list(session.get_objects({Attribute.CLASS: kind})),
    )
    backend.delete(record)
    assert [label for _, label, _ in softhsm.objects()] == ["owner", "owner"]


def test_a_token_that_refuses_to_forbid_other_uses_still_makes_a_key(softhsm, start, monkeypatch):
    generate = keytypes._generate

    def particular(session, kind, private, *more, **naming):
        if Attribute.DERIVE not in private:
            raise exceptions.TemplateInconsistent
        return generate(session, kind, private, *more, **naming)

    monkeypatch.setattr(keytypes, "_generate", particular)
    start(softhsm.uri()).generate(P256)
    with softhsm.session() as session:
        assert not session.get_key(ObjectClass.PRIVATE_KEY)[Attribute.EXTRACTABLE]


@pytest.mark.parametrize("error", [exceptions.PKCS11Error("invalid user type"), exceptions.UserNotLoggedIn()])
def test_a_token_that_makes_keys_only_for_its_officer_gets_advice(softhsm, start, monkeypatch, error):
    def refuse(*_):
        raise error

    adopt(monkeypatch, refuse)
    with pytest.raises(HsmError, match="Make the key with the token's own tool, and name it"):
        start(softhsm.uri()).generate(P256)


def test_a_key_that_may_not_sign_with_pss_says_to_use_a_csr(softhsm, start):
    add_rsa_key_without_pss(softhsm, "old")
    key = start(softhsm.uri("object=old")).existing()
    assert len(key.sign_x509(b"message")) == 256
    with pytest.raises(NoPss, match="Use --proof csr"):
        key.sign(b"message")
