"""device-attest-01 in accounts, orders and issuance."""

import itertools

import pytest
from asn1crypto import x509

from authority.admin import attestation_ca
from tests.support.ca_client import Client, Key, certificate_id, failure, member
from tests.support.ca_peers import Device

_serials = (f"permanent-identifier:{number:04}" for number in itertools.count())


@pytest.fixture
def device(ca):
    return Device(ca, next(_serials))


def attested(client, device, key, **members):
    order = client.order(device.name, key=key, **members)
    assert device.attest(order, key)["status"] == "valid"
    order.prove_all()
    return order


def test_accounts_need_no_invitation_once_a_device_can_attest(new_ca):
    ca = new_ca()
    Client(ca.url, ca.root).register().refused("externalAccountRequired")
    Device(ca, "permanent-identifier:1")
    client = member(ca)
    assert client.directory["meta"]["externalAccountRequired"] is False
    client.ask("a.plant.example")[0].refused("rejectedIdentifier")


@pytest.mark.parametrize("dialect", ["pk-01", "pop-01"])
def test_an_attested_kem_key_needs_both_the_statement_and_the_proof(ca, device, dialect):
    key = Key("ml-kem-768")
    order = member(ca).order(device.name, key=key, dialect=dialect)
    assert len(order.challenge("device-attest-01")["token"]) >= 22
    assert device.attest(order, key)["status"] == "valid"
    order.finalize().refused("orderNotReady")
    order.prove_all()
    assert x509.Certificate.load(order.certificate()).subject.native == {
        "serial_number": device.name[-4:],
        "common_name": device.name,
    }


def test_an_invitation_never_stands_in_for_an_attestation(ca, client, device):
    order = client.order(device.name, key=Key())
    order.prove_all()
    assert [each["type"] for each in order.authorization()["challenges"]] == ["device-attest-01", "pk-01"]
    order.finalize().refused("orderNotReady")


def test_an_invited_order_is_stopped_when_its_identifier_gets_an_attestation_certificate(ca, client):
    name = next(_serials)
    order = client.order(name)
    Device(ca, name)
    order.finalize(Key().csr()).refused("rejectedIdentifier", "device-attest-01")


def test_an_attestation_takes_a_name_from_the_invited_account_that_had_it(ca, client):
    name = next(_serials)
    client.enroll(name)
    device = Device(ca, name)
    assert attested(member(ca), device, Key()).certificate()


def test_a_gateway_cannot_put_its_own_key_beside_a_devices_statement(ca, device):
    gateway, own, devices = member(ca), Key(), Key()
    assert failure(device.attest(gateway.order(device.name, key=own), devices)) == "badAttestationStatement"
    order = gateway.order(device.name)
    assert device.attest(order, devices)["status"] == "valid"
    order.finalize(own.csr()).refused("badAttestationStatement")
    assert order.status == "invalid"


def test_a_csr_order_is_attested_too_and_may_name_the_device(ca, device):
    key, order = Key(), member(ca).order(device.name)
    device.attest(order, key)
    assert key.spki in order.certificate(key.csr(common_name=device.name[-4:]))


def test_one_device_cannot_attest_for_another(ca, device):
    order = member(ca).order(Device(ca, next(_serials)).name, key=Key())
    assert failure(device.attest(order, order.key)) == "badAttestationStatement"


def test_an_attestation_certificate_revoked_before_finalize_stops_issuance(ca, device):
    order = attested(member(ca), device, Key())
    with ca.open() as opened:
        attestation_ca.revoke(opened.attestation, device.name)
    order.finalize().refused("badAttestationStatement", "revoked")


def test_a_hardware_module_is_not_named_for_a_key_outside_a_tpm(ca):
    device = Device(ca, "hardware-module:7/1.2.3")
    order = member(ca).order(device.name, key=Key())
    assert "TPM" in device.attest(order, order.key)["error"]["detail"]


def test_a_device_that_lost_its_account_attests_again_then_revokes_and_replaces(ca, device):
    old = attested(member(ca), device, Key("ml-kem-768")).certificate()
    again = member(ca)
    again.revoke(old).refused("unauthorized")
    order = attested(again, device, Key("ml-kem-768"), replaces=certificate_id(old))
    assert again.revoke(old).status == 200
    assert order.certificate()


def test_an_attestation_that_is_stale_or_revoked_allows_no_revocation(new_ca, clock):
    ca = new_ca(clock=clock)
    device = Device(ca, "permanent-identifier:1")
    certificate, other = attested(member(ca), device, Key()).certificate(), member(ca)
    attested(other, device, Key())
    clock.now += 86400
    other.revoke(certificate).refused("unauthorized")
    attested(other, device, Key())
    with ca.open() as opened:
        attestation_ca.revoke(opened.attestation, device.name)
    other.revoke(certificate).refused("unauthorized")


def test_for_privacy_the_certificate_can_leave_the_device_out(new_ca):
    ca = new_ca("omit_device_identifiers = true")
    device = Device(ca, "hardware-module:SECRET/1.2.3")
    data = attested(member(ca), device, Key()).certificate()
    certificate = x509.Certificate.load(data)
    assert b"SECRET" not in data
    assert certificate.subject_alt_name_value is None
    assert certificate.subject.native == {"serial_number": f"{certificate.serial_number:x}"}
    assert ca.certificates()[0]["identifiers"] == [device.name]


@pytest.mark.parametrize("padded", ["permanent-identifier:{} ", "permanent-identifier: {}"])
def test_an_invited_account_cannot_pass_for_a_device_by_padding_its_serial(client, device, padded):
    """X.509 ignores those spaces when it compares subjects."""
    client.ask(padded.format(device.name[-4:]))[0].refused("malformed", "space")
