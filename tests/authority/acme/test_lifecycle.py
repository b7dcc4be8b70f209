"""Renewal information, revocation, CRLs and the rotation of the issuing key."""

import datetime
import shutil

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from authority.admin import listing, operations, roots, transfer
from authority.context import Authority
from authority.crl import RevocationLists
from authority.errors import UsageError
from authority.pki.identifiers import parse_id
from tests.support.ca_client import Client, Key, certificate_id, member

DAY = 86400


def information(client, text):
    return client.http("GET", f"{client.directory['renewalInfo']}/{text}")


def window(client, certificate):
    times = information(client, certificate_id(certificate)).json["suggestedWindow"]
    return [datetime.datetime.fromisoformat(times[edge]).timestamp() for edge in ("start", "end")]


def crl_of(client, data):
    points = x509.load_der_x509_certificate(data).extensions.get_extension_for_class(
        x509.CRLDistributionPoints
    )
    response = client.http("GET", points.value[0].full_name[0].value)
    assert response.headers["Content-Type"] == "application/pkix-crl"
    return x509.load_der_x509_crl(response.body)


def entry(client, data):
    return crl_of(client, data).get_revoked_certificate_by_serial_number(
        x509.load_der_x509_certificate(data).serial_number
    )


def test_the_window_lies_in_the_lifetime_and_moves_to_the_past_on_revocation(new_ca, clock, name):
    client = member(new_ca('lifetime = "100d"', clock=clock), name)
    certificate = client.enroll(name)
    assert window(client, certificate) == [clock.now - 60 + 60 * DAY, clock.now - 60 + 70 * DAY]
    assert information(client, certificate_id(certificate)).headers["Retry-After"] == "21600"
    client.revoke(certificate)
    start, end = window(client, certificate)
    assert start < end < clock.now


def test_renewal_information_needs_a_certificate_of_this_ca(client, name):
    key_id, serial = certificate_id(client.enroll(name)).split(".")
    for unknown in (f"AAAA.{serial}", f"{key_id}.AAAA"):
        information(client, unknown).refused("malformed", status=404)
        client.ask(name, replaces=unknown)[0].refused("malformed")
    for wrong in (serial, f"{key_id}.{serial}.AA", f"{key_id}=.{serial}"):
        information(client, wrong).refused("malformed", status=400)
    client.ask(name, replaces=7)[0].refused("malformed")


def test_a_certificate_is_replaced_once_and_an_abandoned_order_does_not_count(client, name):
    replaces = certificate_id(client.enroll(name))
    assert client.order(name, replaces=replaces).fetch()["replaces"] == replaces
    assert client.enroll(name, replaces=replaces)
    client.ask(name, replaces=replaces)[0].refused("alreadyReplaced", status=409)


def test_replaces_needs_the_same_account_and_a_shared_name(site, name):
    owner = member(site.ca, name)
    replaces = certificate_id(owner.enroll(name))
    owner.ask(f"b.{name}", replaces=replaces)[0].refused("malformed", "shares no identifier")
    site.client.ask(f"b.{name}", replaces=replaces)[0].refused("unauthorized")


def test_the_account_revokes_a_kem_certificate_once_and_the_crl_shows_it_at_once(client, name):
    certificate = client.enroll(name, key=Key("ml-kem-768"))
    assert entry(client, certificate) is None
    assert client.revoke(certificate, reason=4).status == 200
    assert entry(client, certificate).extensions[0].value.reason == x509.ReasonFlags.superseded
    client.revoke(certificate).refused("alreadyRevoked", status=400)


@pytest.mark.parametrize("kind", ["p256", "ed25519", "rsa2048", "ml-dsa-44", "ml-dsa-87"])
def test_the_certificates_own_key_revokes_it_and_no_other_key_does(ca, client, name, kind):
    key = Key(kind)
    certificate = client.enroll(name, key=key)
    Client(ca.url, ca.root).revoke(certificate).refused("unauthorized", status=403)
    assert Client(ca.url, ca.root, key).revoke(certificate).status == 200
    assert len(entry(client, certificate).extensions) == 0


def test_an_invitation_for_the_name_does_not_allow_revoking(ca, client, name):
    other = member(ca, name)
    assert other.order(name).status == "ready"
    certificate = client.enroll(name)
    other.revoke(certificate).refused("unauthorized")
    assert entry(client, certificate) is None


def test_an_account_that_has_validated_every_name_may_revoke(site, name):
    def validated(client, *names):
        order = client.order(*names)
        for position in range(len(names)):
            challenge = order.challenge("http-01", position)
            site.web.pages[challenge["token"]] = order.key_authorization(challenge)
            order.answer(challenge)
        return order

    certificate = validated(site.client, name, f"b.{name}").certificate(Key().csr(name, f"b.{name}"))
    other = member(site.ca)
    validated(other, name)
    other.revoke(certificate).refused("unauthorized")
    validated(other, f"b.{name}")
    assert other.revoke(certificate).status == 200


@pytest.mark.parametrize("reason", [2, 6, 7, 8, -1, True, "1"])
def test_a_reason_that_is_not_allowed_is_refused(client, name, reason):
    client.revoke(client.enroll(name), reason=reason).refused("badRevocationReason", "keyCompromise")


def test_a_look_alike_with_the_same_serial_number_revokes_nothing(ca, client, name):
    real, forger = Key(), Key()
    certificate = client.enroll(name, key=real)
    forged = certificate.replace(real.spki, forger.spki)
    Client(ca.url, ca.root, forger).revoke(forged).refused("malformed", status=404)
    client.revoke(b"not DER").refused("malformed", status=400)
    assert entry(client, certificate) is None


def test_a_compromised_key_is_never_certified_again(client, name):
    key = Key()
    certificate, proven = client.enroll(name, key=key), client.order(name, key=key)
    proven.prove_all()
    client.revoke(certificate, reason=1)
    client.ask(name, key=key)[0].refused("badPublicKey", "compromised")
    client.order(name).finalize(key.csr(name)).refused("badCSR", "compromised")
    proven.finalize().refused("badPublicKey", "compromised")


def test_a_compromised_key_loses_every_certificate_that_it_has_for_those_names(client, name):
    key = Key()
    earlier, later, rekeyed = client.enroll(name, key=key), client.enroll(name, key=key), client.enroll(name)
    client.revoke(later, reason=1)
    assert entry(client, earlier).extensions[0].value.reason == x509.ReasonFlags.key_compromise
    assert entry(client, rekeyed) is None


def test_the_crl_stays_fresh_counts_up_and_drops_what_expired_long_ago(new_ca, clock, name):
    client = member(new_ca('lifetime = "1d"', clock=clock), name)
    certificate = client.enroll(name)
    client.revoke(certificate)
    seen = []
    for days in (0, 0, 2, 7):
        clock.now += days * DAY
        crl = crl_of(client, certificate)
        assert crl.last_update_utc.timestamp() < clock.now < crl.next_update_utc.timestamp()
        seen.append((crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number, len(crl)))
    numbers, sizes = zip(*seen, strict=True)
    assert numbers[0] == numbers[1] < numbers[2] < numbers[3]
    assert sizes == (1, 1, 1, 0)


def test_a_restored_backup_numbers_its_crls_onwards_and_can_revoke_what_it_lacks(
    new_ca, clock, name, tmp_path
):
    def newest(ca):
        crl = x509.load_der_x509_crl(RevocationLists(ca).current(1))
        return crl.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number, crl

    ca = new_ca(clock=clock)
    with ca.open() as opened:
        transfer.back_up(opened, tmp_path / "copy")
        before = [newest(opened)[0] for _ in range(3)]
    serial = x509.load_der_x509_certificate(member(ca, name).enroll(name)).serial_number
    clock.now += 60
    with Authority.open(tmp_path / "copy", clock) as restored:
        with pytest.raises(UsageError, match="--issuer"):
            operations.revoke(restored, f"{serial:x}")
        with pytest.raises(UsageError, match="no issuer 2"):
            operations.revoke(restored, f"{serial:x}", issuer=2)
        assert operations.revoke(restored, f"{serial:x}", issuer=1) == [f"{serial:x}"]
        number, crl = newest(restored)
    assert before[0] < before[1] < before[2] < number
    assert [each.serial_number for each in crl] == [serial]


def test_a_running_ca_follows_a_rotation_and_still_revokes_under_the_old_key(new_ca, name, tmp_path):
    ca = new_ca()
    client = member(ca, name)
    shutil.move(ca.folder / "root-key", tmp_path / "offline")
    ca.restart()
    chains = [client.order(name).chain(Key().csr(name))]
    with ca.open() as opened:
        with pytest.raises(UsageError, match="--root-key"):
            roots.rotate(opened, None, None, None)
        assert roots.rotate(opened, tmp_path / "offline", "p384", None) == 2
    chains.append(client.order(name).chain(Key().csr(name)))
    root, issuers = x509.load_pem_x509_certificate(ca.root.read_bytes()), []
    for leaf, issuer in map(x509.load_pem_x509_certificates, chains):
        leaf.verify_directly_issued_by(issuer)
        issuer.verify_directly_issued_by(root)
        assert client.revoke(leaf.public_bytes(Encoding.DER)).status == 200
        crl = crl_of(client, leaf.public_bytes(Encoding.DER))
        assert crl.is_signature_valid(issuer.public_key())
        assert [each.serial_number for each in crl] == [leaf.serial_number]
        assert window(client, leaf.public_bytes(Encoding.DER))
        issuers.append(issuer.public_key().curve.name)
    assert issuers == ["secp256r1", "secp384r1"]


def test_devices_renew_away_from_an_issuing_key_that_is_lost(start_ca, name):
    ca = start_ca()
    client = member(ca, name)
    order = client.order(name)
    old = order.certificate(Key().csr(name))
    ca.stop()
    (ca.folder / "issuers" / "1" / "key.pem").unlink()
    with ca.open() as opened:
        roots.rotate(opened, None, None, None)
    ca.start()
    assert client.post(order.fetch()["certificate"]).status == 200
    assert window(client, old)
    assert client.enroll(name, replaces=certificate_id(old))


def test_a_rotation_needs_a_new_key(start_ca):
    with start_ca().open() as ca, pytest.raises(UsageError, match="has issued before"):
        roots.rotate(ca, None, None, str(ca.folder / "issuers" / "1" / "key.pem"))
    assert [entry.name for entry in ca.issuers.folder.iterdir()] == ["1"]


def test_an_expired_root_rotates_nothing(start_ca, clock):
    ca = start_ca(clock=clock)
    clock.now += 51 * 365 * DAY
    with ca.open() as opened, pytest.raises(UsageError, match="root is not valid"):
        roots.rotate(opened, None, None, None)


def test_a_ca_whose_clock_has_fallen_back_issues_nothing(start_ca, clock, name):
    client = member(start_ca(clock=clock), name)
    clock.now = 1000
    client.order(name).finalize(Key().csr(name)).refused("serverInternal", "clock", 503)


def test_the_root_key_of_another_ca_rotates_nothing(start_ca):
    ca, other = start_ca(), start_ca()
    with ca.open() as opened:
        with pytest.raises(UsageError, match="another CA"):
            roots.rotate(opened, other.folder / "root-key", None, None)
        assert opened.issuers.numbers() == [1]


def test_the_operator_revokes_by_serial_in_any_spelling_or_by_identifier(ca, client, name):
    first, second = (
        f"{x509.load_der_x509_certificate(client.enroll(name)).serial_number:x}" for _ in range(2)
    )
    with ca.open() as opened:
        assert operations.revoke(
            opened, bytes.fromhex(first).hex(":").upper(), operations.reason_code("key-compromise")
        ) == [first]
        assert operations.revoke(opened, f"serial={first}") == []
        assert operations.revoke_identifier(opened, parse_id(name)) == [second]
        listed = {
            each["serial"]: (each["status"], each["reason"])
            for each in listing.certificates(opened, parse_id(name))
        }
    assert listed == {first: ("revoked", "keyCompromise"), second: ("revoked", "unspecified")}


@pytest.mark.parametrize("key_type", ["p384", "rsa2048", "ed25519", "ml-dsa-65"])
def test_each_type_of_ca_signs_its_chain_and_its_root_file_is_enough_for_https(start_ca, name, key_type):
    ca = start_ca(key_type=key_type)
    order = member(ca, name).order(name, key=Key("ml-kem-768"))
    order.prove_all()
    leaf, issuer = x509.load_pem_x509_certificates(order.chain())
    roots = x509.load_pem_x509_certificates(ca.root.read_bytes())
    leaf.verify_directly_issued_by(issuer)
    issuer.verify_directly_issued_by(roots[0])
    assert len(roots) == (1 if key_type in ("p384", "rsa2048") else 2)
