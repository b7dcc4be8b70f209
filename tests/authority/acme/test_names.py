"""Who holds a name, however it was proved; and keys that are compromised."""

import pytest
from cryptography import x509

import authority
from authority.admin import attestation_ca, operations
from authority.errors import UsageError
from authority.pki.identifiers import parse_id
from authority.storage import schema
from tests.support.ca_client import Client, Key, certificate_id, member
from tests.support.ca_peers import Device
from tests.support.company import command, command_json


def by_challenge(site, client, name):
    order = client.order(name)
    challenge = order.challenge("http-01")
    site.web.pages[challenge["token"]] = order.key_authorization(challenge)
    order.answer(challenge)
    return order


def test_an_invitation_does_not_take_a_name_that_is_held_by_a_challenge(site, name):
    invited = member(site.ca, "*.plant.example")
    early = invited.order(name)
    by_challenge(site, site.client, name).certificate(Key().csr(name))
    early.finalize(Key().csr(name)).refused("rejectedIdentifier")
    invited.order(name).finalize(Key().csr(name)).refused("orderNotReady")
    assert by_challenge(site, site.client, name).certificate(Key().csr(name))
    # Being invited leaves an account no worse off than a stranger.
    assert by_challenge(site, invited, name).certificate(Key().csr(name))
    assert by_challenge(site, site.client, name).certificate(Key().csr(name))


@pytest.mark.parametrize("how", ["release", "close", "revoke"])
def test_a_name_that_was_proved_by_a_challenge_can_be_freed(site, name, how):
    holder, invited = member(site.ca), member(site.ca, name)
    certificate = by_challenge(site, holder, name).certificate(Key().csr(name))
    waiting = by_challenge(site, invited, name)
    with site.ca.open() as ca:
        if how == "release":
            operations.release(ca, parse_id(name))
            with pytest.raises(UsageError, match="no account"):
                operations.release(ca, parse_id(name))
        elif how == "close":
            assert operations.close_account(ca, holder.kid, release_names=True) == 1
        else:
            holder.revoke(certificate)
    assert invited.order(name).status == "ready"
    assert waiting.certificate(Key().csr(name))


@pytest.mark.parametrize("listed_as", ["certificate", "inventory line"])
@pytest.mark.parametrize(
    ("attested", "asked"),
    [
        ("permanent-identifier:{}", "{}/1.2.3"),
        ("permanent-identifier:{}/1.2.3", "{}"),
        ("permanent-identifier:{}/1.2.3", "{}/1.2.4"),
        ("hardware-module:{}/1.2.3", "{}"),
        ("permanent-identifier:{} A", "{}  a"),
    ],
)
def test_an_invitation_gets_no_look_alike_of_a_serial_that_needs_attestation(
    ca, client, name, listed_as, attested, asked
):
    asked = f"permanent-identifier:{asked.format(name)}"
    ready = client.order(asked)
    if listed_as == "certificate":
        Device(ca, attested.format(name))
    else:
        (ca.folder / "attestation" / "inventory.csv").write_text(f"{attested.format(name)},{'a' * 64}\n")
    client.ask(asked)[0].refused("rejectedIdentifier", "needs attestation")
    ready.finalize(Key().csr()).refused("rejectedIdentifier", "needs attestation")
    assert client.order(f"permanent-identifier:{name}x").status == "ready"


def test_a_device_holds_and_renews_a_signing_and_a_kem_certificate_under_one_name(ca, client, name):
    kinds = ("p256", "ml-kem-512")
    first = [client.enroll(name, key=Key(kind)) for kind in kinds]
    for kind, certificate in zip(kinds, first, strict=True):
        assert client.enroll(name, key=Key(kind), replaces=certificate_id(certificate))
    client.revoke(first[0], reason=1)
    statuses = [each["status"] for each in ca.certificates() if each["identifiers"] == [f"dns:{name}"]]
    assert sorted(statuses) == ["revoked", "valid", "valid", "valid"]


def test_a_compromised_key_loses_its_certificates_for_other_names_and_accounts(ca, client, name):
    key, other = Key(), member(ca, f"b.{name}")
    elsewhere = other.enroll(f"b.{name}", key=key)
    client.revoke(client.enroll(name, key=key), reason=1)
    other.revoke(elsewhere).refused("alreadyRevoked")
    client.ask(name, key=key, dialect="pop-01")[0].refused("badPopKey", "compromised")


def status_of(ca, der):
    serial = f"{x509.load_der_x509_certificate(der).serial_number:x}"
    return next(each["status"] for each in ca.certificates() if each["serial"] == serial)


def test_a_copied_csr_does_not_let_an_account_take_a_key_from_its_holder(new_ca, clock, name, tmp_path):
    ca, key = new_ca(clock=clock), Key()
    holder, copier = (member(ca, "permanent-identifier:*") for _ in range(2))
    request = key.csr()
    held = holder.order("permanent-identifier:1").certificate(request)
    clock.now += 1
    copies = [copier.order("permanent-identifier:2").certificate(request) for _ in range(2)]
    command(ca, "backup", "--out", tmp_path / "backup")
    assert copier.revoke(copies[0], reason=1).status == 200
    assert [status_of(ca, each) for each in (held, *copies)] == ["valid", "revoked", "revoked"]
    copier.order("permanent-identifier:2").finalize(request).refused("badCSR", "compromised")
    assert holder.enroll("permanent-identifier:1", key=key)
    (tmp_path / "audit").write_text(command(ca, "audit").stdout)
    assert command_json(tmp_path / "backup", "replay", tmp_path / "audit")["repeated"] == {
        "key_compromise_unproven": 1,
        "revoked": 2,
    }
    with authority.running(tmp_path / "backup") as url:
        restored = Client(url, ca.root, copier.key)
        restored.register()
        restored.ask("permanent-identifier:2", key=key)[0].refused("badPublicKey", "compromised")
    # Its first holder is believed.
    assert holder.revoke(held, reason=1).status == 200
    member(ca, name).ask(name, key=key)[0].refused("badPublicKey", "compromised")


@pytest.mark.parametrize("how", ["copied CSR", "challenge"])
def test_the_next_holder_of_a_name_cannot_take_the_last_ones_key_from_its_other_names(site, name, how):
    last, successor, key = member(site.ca), member(site.ca), Key()
    request = key.csr(name)
    reported = by_challenge(site, last, name).certificate(request)
    other = by_challenge(site, last, f"b.{name}").certificate(key.csr(f"b.{name}"))
    order = by_challenge(site, successor, name)
    reported = order.certificate(request) if how == "copied CSR" else reported
    assert successor.revoke(reported, reason=1).status == 200
    assert (status_of(site.ca, reported), status_of(site.ca, other)) == ("revoked", "valid")
    Client(site.ca.url, site.ca.root, key).revoke(reported, reason=1).refused("alreadyRevoked")
    assert status_of(site.ca, other) == "revoked"


def test_a_csr_that_is_used_before_its_owner_uses_it_costs_the_owner_nothing(new_ca, clock):
    ca, request = new_ca(clock=clock), Key().csr()
    owner, copier = (member(ca, "permanent-identifier:*") for _ in range(2))
    copied = copier.order("permanent-identifier:2").certificate(request)
    clock.now += 1
    held = owner.order("permanent-identifier:1").certificate(request)
    assert copier.revoke(copied, reason=1).status == 200
    assert [status_of(ca, each) for each in (copied, held)] == ["revoked", "valid"]
    assert owner.order("permanent-identifier:1").certificate(request)


def test_a_report_after_a_csr_takes_the_key_from_an_earlier_account_with_the_same_name(ca, name):
    earlier, later, key = member(ca, name), member(ca, name), Key()
    old = earlier.order(name).certificate(key.csr(name))
    command(ca, "release", name)
    assert later.revoke(later.order(name).certificate(key.csr(name)), reason=1).status == 200
    assert status_of(ca, old) == "revoked"
    member(ca, f"b.{name}").ask(f"b.{name}", key=key)[0].refused("badPublicKey", "compromised")


@pytest.mark.parametrize("kind", ["fresh proof", "CSR for its own name", "its own signature"])
def test_whoever_has_shown_the_key_takes_it_from_everyone(ca, client, name, kind):
    key = Key()
    elsewhere = member(ca, f"b.{name}").enroll(f"b.{name}", key=key)
    if kind == "fresh proof":
        client.revoke(client.enroll(f"permanent-identifier:{name}", key=key), reason=1)
    else:
        reporter = Client(ca.url, ca.root, key) if kind == "its own signature" else client
        reporter.revoke(client.order(name).certificate(key.csr(name)), reason=1)
    assert status_of(ca, elsewhere) == "revoked"


def test_another_accounts_proof_does_not_show_that_the_reporter_had_the_key(site, name):
    holder, successor, key = member(site.ca, name, f"b.{name}"), member(site.ca), Key()
    reported, other = holder.enroll(name, key=key), holder.enroll(f"b.{name}", key=key)
    command(site.ca, "release", name)
    by_challenge(site, successor, name)
    assert successor.revoke(reported, reason=1).status == 200
    assert status_of(site.ca, other) == "valid"


def stored_text(ca):
    with ca.open() as opened, opened.database.reading() as connection:
        return str(
            [
                list(map(tuple, connection.execute(table.select())))
                for table in (schema.orders, schema.validations)
            ]
        )


@pytest.mark.parametrize("ending", ["issued", "deactivated", "refused"])
def test_an_attestation_is_deleted_when_its_order_ends(ca, name, ending):
    device, key = Device(ca, f"permanent-identifier:{name}"), Key()
    order = member(ca).order(device.name)
    marker = order.key_authorization(order.challenge("device-attest-01")) + "."
    device.attest(order, key)
    assert stored_text(ca).count(marker) == 1
    if ending == "issued":
        assert x509.load_der_x509_certificate(order.certificate(key.csr()))
    elif ending == "deactivated":
        order.client.post(order.client.kid, {"status": "deactivated"})
    else:
        with ca.open() as opened:
            attestation_ca.revoke(opened.attestation, device.name)
        order.finalize(key.csr()).refused("badAttestationStatement")
    assert marker not in stored_text(ca)
