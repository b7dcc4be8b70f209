"""Which factory certificates earn which names."""

import datetime
import hashlib
import ipaddress
import itertools
import random
from contextlib import suppress
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtensionOID

from authority.acme import leaves
from authority.admin import listing, operations
from authority.attestation.factory.parsing import OutsideCertificate
from authority.attestation.inventory_reloading import ReloadingInventory
from authority.pki import publickeys
from authority.pki.identifiers import parse_id
from authority.pki.signing import Signer, Template
from hsm import der
from hsm.errors import BadInput
from hsm.userfiles.pem import read_certificates
from tests.support.ca import Ca, Dns, validation
from tests.support.ca_client import Key, b64, member, race
from tests.support.ca_peers import Device, web_server
from tests.support.factory import LONG_AGO, Certified, section, subject

ODD = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), b"\xff")
ROOTS = ("maker", "other", "old", "named", "listed", "templated")

_numbers = itertools.count()


@pytest.fixture(scope="module")
def plant(tmp_path_factory, new_database):
    """A CA with a root for each place where an identifier can be, and an account with no invitation."""
    files = tmp_path_factory.mktemp("factories")
    roots = {name: Certified(f"CN={name}") for name in ROOTS}
    for name, root in roots.items():
        (files / name).mkdir()
        (files / name / "root.pem").write_bytes(root.pem)
    (files / "crls").mkdir()
    (files / "keys.csv").touch()
    hosts = ["dns:*.plant.example", "ip:10.*", "ip:127.*"]
    with Dns() as dns, web_server() as web:
        settings = 'proofs = ["pk-01", "pk-01-05", "csr"]\n' + validation(
            dns, ["http-01", "dns-01"], http_port=web.port
        )
        settings += section(files / "maker", name="again")
        settings += section(files / "maker", crls=str(files / "crls"))
        settings += section(
            files / "other", ["permanent-identifier:PLANT-*", "permanent-identifier:plant-*"], name="other"
        )
        settings += section(files / "old", hosts, "common-name", "old")
        settings += section(
            files / "named", [*hosts, "permanent-identifier:*/1.2.3"], "alternative-name", "named"
        )
        settings += section(files / "listed", identifier="list", name="listed", list=str(files / "keys.csv"))
        settings += section(files / "templated", hosts, name="templated", template="dns:{}.Plant.example")

        folder = tmp_path_factory.mktemp("ca")
        with Ca(folder, settings, database=new_database()) as ca, ca.open() as operator:
            yield SimpleNamespace(ca=ca, operator=operator, files=files, web=web, client=member(ca), **roots)


@pytest.fixture
def serial():
    return f"PLANT-{next(_numbers)}"


@pytest.fixture
def device_id(serial):
    return f"permanent-identifier:{serial}"


def alternative(*names):
    return x509.SubjectAlternativeName(names), True


def in_days(days):
    return datetime.datetime.now(datetime.UTC) + datetime.timedelta(days)


def validated(plant, client, name):
    order = client.order(name, key=Key())
    challenge = order.challenge("http-01")
    plant.web.pages[challenge["token"]] = order.key_authorization(challenge)
    assert order.answer(challenge)["status"] == "valid"
    order.prove_all()
    return order


@pytest.mark.parametrize(
    ("issuer_key", "device_key"),
    [
        ("p256", "p256"),
        ("rsa2048", "p384"),
        ("ed25519", "p521"),
        ("ml-dsa-44", "ed25519"),
        ("p384", "rsa2048"),
    ],
)
def test_a_certificate_earns_its_serial_number_whatever_its_keys_and_extensions(
    plant, serial, device_id, issuer_key, device_key
):
    broken = x509.UnrecognizedExtension(ExtensionOID.CERTIFICATE_POLICIES, b"\x30\x01")
    issuer = plant.maker.issuer("CN=line", (ODD, False), key=Key(issuer_key))
    device = issuer.device(serial, (ODD, True), (broken, False), key=Key(device_key))
    issued = x509.load_der_x509_certificate(device.enroll(plant.client, device_id))
    assert issued.subject.get_attributes_for_oid(x509.NameOID.SERIAL_NUMBER)[0].value == serial
    (entry,) = (
        each for each in listing.audit_log(plant.operator, 3) if each["event"] == "factory_key_accepted"
    )
    assert hashlib.sha256(device.key.spki).hexdigest() in str(entry)


def test_a_factory_root_opens_a_ca_to_accounts_without_invitations(new_ca, plant):
    ca = new_ca(section(plant.files / "maker"))
    member(ca).ask("permanent-identifier:OTHER-1")[0].refused("rejectedIdentifier")


def test_the_identifier_comes_from_the_certificate_and_never_from_the_order(plant, serial, device_id):
    assert "another device's" in plant.maker.device("OTHER-1").refusal(plant.client, device_id)
    assert "another device's" in plant.maker.device(serial).refusal(plant.client, f"{device_id}/1.2.4")
    twice = Certified(f"serialNumber={serial},serialNumber=OTHER-1", plant.maker)
    assert "has 2 of serial-number" in twice.refusal(plant.client, device_id)
    assert "has 0 of serial-number" in Certified(f"CN={serial}", plant.maker).refusal(plant.client, device_id)


def test_a_root_vouches_only_within_its_own_patterns(plant, serial, device_id):
    assert "from no root" in Certified(f"CN={serial}", plant.old).refusal(plant.client, device_id)
    module = f"hardware-module:{serial}/1.2.3"
    assert "from no root" in plant.maker.device(serial).refusal(plant.client, module)


def test_no_root_gives_a_wildcard_or_the_name_of_the_ca(plant):
    for name in ("dns:*.plant.example", "ip:127.0.0.1"):
        offered = plant.client.order(name).authorization()["challenges"]
        assert "device-attest-01" not in [each["type"] for each in offered]


def test_a_copied_certificate_is_useless_and_a_gateway_cannot_put_in_its_own_key(plant, serial, device_id):
    device = plant.maker.device(serial)
    assert "sig does not verify" in plant.maker.device(serial).refusal(
        plant.client, device_id, x5c=device.chain
    )
    assert "does not vouch for the order's key" in device.refusal(plant.client, device_id, bound=Key())
    order, own = plant.client.order(device_id), Key()
    assert device.answer(order, bound=own).json["status"] == "valid"
    order.finalize(Key().csr()).refused("badAttestationStatement", "order's key")
    assert plant.other.device(serial).enroll(plant.client, device_id)  # the failed order bound nothing


def test_a_name_is_taken_from_a_common_name_an_alternative_name_or_a_template(plant, name, serial):
    assert Certified(f"CN={name.upper()}", plant.old).enroll(plant.client, name)
    assert plant.templated.device(serial).enroll(plant.client, f"{serial.lower()}.plant.example")
    oid = x509.ObjectIdentifier
    module = der.sequence(der.oid("1.2.3"), der.element(der.OCTET_STRING, b"\x01\xa7"))
    permanent = der.sequence(der.element(0x0C, b"P 1"), der.oid("1.2.3"))
    names = alternative(
        x509.RFC822Name("a@plant.example"),
        x509.OtherName(oid("1.2.3.4"), der.sequence()),
        x509.DNSName(f"a.{name}"),
        x509.IPAddress(ipaddress.ip_address("10.0.0.7")),
        x509.OtherName(oid("1.3.6.1.5.5.7.8.3"), permanent),
        x509.OtherName(oid("1.3.6.1.5.5.7.8.4"), module),
    )
    device = Certified(f"CN=b.{name}", plant.named, names)
    for each in (
        f"a.{name}",
        "ip:10.0.0.7",
        "permanent-identifier:P 1/1.2.3",
        "permanent-identifier:01A7/1.2.3",
    ):
        assert device.enroll(plant.client, each)
    assert "another device's" in device.refusal(plant.client, f"b.{name}")


def test_a_list_names_each_key_and_an_edit_applies_at_once(plant, serial, device_id):
    device = plant.listed.device(f"{serial}-own")
    key_hash = hashlib.sha256(device.key.spki).hexdigest()
    assert f"{key_hash} is not in the operator's list" in device.refusal(plant.client, device_id)
    (plant.files / "keys.csv").write_text(f"identifier,key_hash\n{serial},{key_hash}\n")
    assert "another device's" in device.refusal(plant.client, f"{device_id}-own")
    assert "from no root" in Certified("CN=x").device(serial, key=device.key).refusal(plant.client, device_id)
    assert device.enroll(plant.client, device_id)

    operations.block(plant.operator, parse_id(device_id))
    (plant.files / "keys.csv").write_text(f"{serial}-renamed,{key_hash}\n")
    assert "blocked this device" in device.refusal(plant.client, f"{device_id}-renamed")


def constraints(permitted=None, excluded=None):
    return x509.NameConstraints(permitted and [permitted], excluded and [excluded]), True


SIGNS_ONLY = x509.KeyUsage(True, *[False] * 8), True
SPELT_OUT_AS_NO_CA = x509.UnrecognizedExtension(ExtensionOID.BASIC_CONSTRAINTS, b"\x30\x03\x01\x01\x00"), True
DAMAGED_CONSTRAINTS = x509.UnrecognizedExtension(ExtensionOID.NAME_CONSTRAINTS, b"\x30\x01"), False
BAD_ISSUERS = {
    "from no root": lambda root: Certified("CN=maker"),
    "may not sign": lambda root: root.device("OTHER-1"),
    "may not sign c": lambda root: Certified("CN=a", root, (x509.BasicConstraints(False, None), True)),
    "may not sign ce": lambda root: root.issuer("CN=a", SIGNS_ONLY),
    "may not sign cer": lambda root: Certified("CN=a", root, SPELT_OUT_AS_NO_CA),
    "cannot be checked": lambda root: root.issuer("CN=a", DAMAGED_CONSTRAINTS),
    "longer than": lambda root: root.issuer("CN=a", path_length=0).issuer("CN=b"),
    "critical extension 1.3.6.1.4.1.32473.1": lambda root: root.issuer("CN=a", (ODD, True)),
    "issuer of the factory certificate has expired": lambda root: root.issuer("CN=a", end=in_days(-1)),
    "permit only O=Other": lambda root: root.issuer(
        "CN=a", constraints(x509.DirectoryName(subject("O=Other")))
    ),
    "at most 6": lambda root: (
        root.issuer("CN=1").issuer("CN=2").issuer("CN=3").issuer("CN=4").issuer("CN=5").issuer("CN=6")
    ),
}


@pytest.mark.parametrize("reason", BAD_ISSUERS)
def test_a_chain_through_an_unfit_issuer_is_refused(plant, serial, device_id, reason):
    assert reason in BAD_ISSUERS[reason](plant.maker).device(serial).refusal(plant.client, device_id)


def test_a_genuine_issuer_in_the_chain_must_have_signed_the_certificate_under_its_own_name(
    plant, serial, device_id
):
    issuer = plant.maker.issuer("CN=line")
    for forger in (Certified("CN=line"), Certified("CN=another line", key=issuer.key)):
        device = forger.device(serial)
        assert "from no root" in device.refusal(plant.client, device_id, x5c=[device.der, issuer.der])


def test_the_limits_in_a_listed_root_hold_too(plant, name):
    root = Certified(
        "CN=limited", None, (x509.BasicConstraints(True, 0), True), constraints(x509.DNSName(f"a.{name}"))
    )
    (plant.files / "old" / "limited.pem").write_bytes(root.pem)
    assert "longer than" in Certified(f"CN=a.{name}", root.issuer("CN=b")).refusal(plant.client, f"a.{name}")
    assert "permit only" in Certified(f"CN={name}", root).refusal(plant.client, name)
    assert Certified(f"CN=a.{name}", root).enroll(plant.client, f"a.{name}")


def test_a_certificate_with_an_extension_twice_is_not_read():
    twin = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.5.29.99"), b"\x30\x00")
    encoded = Certified("CN=maker").issuer("CN=a", (twin, False)).der
    with pytest.raises(ValueError, match=r"2\.5\.29\.19 twice"):
        OutsideCertificate(encoded.replace(der.oid("2.5.29.99"), der.oid("2.5.29.19")))


@pytest.mark.parametrize(("root", "question"), [("maker", "may_be_adding"), ("listed", "is_behind")])
def test_a_device_waits_while_an_edit_is_indexed(plant, serial, device_id, monkeypatch, root, question):
    order = plant.client.order(device_id, key=Key())
    monkeypatch.setattr(ReloadingInventory, question, lambda *_: True)
    assert getattr(plant, root).device(serial).answer(order).status == 503


def test_a_makers_new_key_under_its_old_name_does_not_count_towards_a_path_length(plant, serial, device_id):
    issuer = plant.maker.issuer("CN=a", path_length=0).issuer("CN=a")
    assert issuer.device(serial).enroll(plant.client, device_id)


def test_name_constraints_hold_for_a_host_name(plant, name):
    issuer = plant.old.issuer("CN=a", constraints(x509.DNSName(f"site.{name}")))
    assert "permit only" in Certified(f"CN={name}", issuer).refusal(plant.client, name)
    assert Certified(f"CN=a.site.{name}", issuer).enroll(plant.client, f"a.site.{name}")


@pytest.mark.parametrize("x5c", [[], [b"junk"], [b"\x30\x00"], "text", None])
def test_a_damaged_chain_is_refused_cleanly(plant, serial, device_id, x5c):
    device = plant.maker.device(serial)
    assert "x5c" in device.refusal(plant.client, device_id, x5c=x5c)
    assert "x5c" in device.refusal(plant.client, device_id, x5c=[device.der, x5c])


def test_dates_count_until_a_key_has_earned_its_name(plant, serial, device_id):
    assert "has expired" in plant.maker.device(serial, end=in_days(-1)).refusal(plant.client, device_id)
    assert "not valid yet" in plant.maker.device(serial, start=in_days(1)).refusal(plant.client, device_id)
    device = plant.maker.device(serial)
    device.enroll(plant.client, device_id)
    assert plant.maker.device(serial, key=device.key, end=LONG_AGO).enroll(plant.client, device_id)


def test_a_crl_stops_a_device_at_once_even_between_its_challenge_and_its_certificate(
    plant, serial, device_id
):
    issuer, crl = plant.maker.issuer("CN=line"), plant.files / "crls" / "any name"
    device = issuer.device(serial)
    unrelated = plant.maker.issuer("CN=enil")
    crl.write_bytes(unrelated.crl(device))
    device.enroll(plant.client, device_id)
    order = device.ready_order(plant.client, device_id)
    crl.write_bytes(issuer.crl(device))
    order.finalize().refused("badAttestationStatement", "revoked")
    for content in (
        plant.maker.crl(issuer),
        issuer.crl(device, name=subject("CN=LINE")),
        unrelated.crl(device, name=issuer.name),
    ):
        crl.write_bytes(content)
        assert "revoked" in device.refusal(plant.client, device_id)

    crl.write_bytes(issuer.crl(device)[:-9])
    order = plant.client.order(device_id, key=Key())
    assert device.answer(order).status == 503
    crl.unlink()
    assert device.answer(order).json["status"] == "valid"


def test_a_blocked_device_stays_blocked_under_its_other_names_and_after_a_release(plant, name):
    device = Certified("CN=x", plant.named, alternative(x509.DNSName(name), x509.DNSName(f"b.{name}")))
    device.enroll(plant.client, name)
    operations.block(plant.operator, parse_id(name))
    operations.release(plant.operator, parse_id(name))
    plant.client.ask(name)[0].refused("rejectedIdentifier", "blocked")
    assert "blocked this device" in device.refusal(member(plant.ca), f"b.{name}")


def test_a_compromised_factory_key_earns_and_revokes_nothing(plant, serial, device_id):
    device, thief = plant.maker.device(serial), member(plant.ca)
    certificate = device.enroll(plant.client, device_id)
    device.ready_order(thief, device_id)
    operations.revoke_key(plant.operator, hashlib.sha256(device.key.spki).hexdigest())
    assert "blocked this device" in device.refusal(thief, device_id)
    thief.revoke(certificate).refused("unauthorized")


def test_an_outside_root_never_takes_what_our_own_attestation_covers(plant, serial, device_id):
    device = plant.maker.device(serial)
    order = device.ready_order(plant.client, device_id)
    ours = Device(plant.ca, device_id)
    order.finalize().refused("badAttestationStatement", "own attestation")
    order = plant.client.order(device_id, key=Key())
    assert ours.attest(order, order.key)["status"] == "valid"

    inventory = plant.ca.folder / "attestation" / "inventory.csv"
    alike = plant.maker.device(f"{serial}b").ready_order(plant.client, f"{device_id}b")
    unanswered = plant.client.order(f"{device_id}b", key=Key())
    inventory.write_text(f"{serial}a,{'1' * 64}\n{serial}B,{'2' * 64}\n")
    assert "own attestation" in plant.maker.device(f"{serial}a").refusal(plant.client, f"{device_id}a")
    assert "own attestation" in plant.maker.device(f"{serial}b").answer(unanswered).json["error"]["detail"]
    alike.finalize().refused("rejectedIdentifier", "serial number")
    inventory.write_text("")


def test_a_factory_key_revokes_nothing_once_our_own_attestation_covers_its_name(plant, serial, device_id):
    device, earlier = plant.maker.device(serial), member(plant.ca)
    certificate = device.enroll(plant.client, device_id)
    device.ready_order(earlier, device_id)
    Device(plant.ca, device_id)
    earlier.revoke(certificate).refused("unauthorized")


def test_a_name_that_another_account_holds_is_not_taken_until_it_is_released(plant, name, serial, device_id):
    device, holder = Certified(f"CN={name}", plant.old), member(plant.ca)
    early = device.ready_order(plant.client, name)
    certificate = validated(plant, holder, name).certificate()
    early.finalize().refused("badAttestationStatement", "another account")
    assert "another account" in device.refusal(plant.client, name)
    plant.client.revoke(certificate).refused("unauthorized")
    operations.release(plant.operator, parse_id(name))
    assert device.enroll(plant.client, name)

    pending = plant.client.order(device_id, key=Key())
    invited = member(plant.ca, device_id)
    invited.revoke(invited.enroll(device_id))
    plant.client.ask(device_id)[0].refused("rejectedIdentifier", "another account")
    assert "another account" in plant.maker.device(serial).answer(pending).json["error"]["detail"]


def test_the_first_key_keeps_its_name_from_any_account_until_it_is_released(plant, serial, device_id):
    first, second = plant.maker.device(serial), plant.other.device(serial)
    certificate = first.enroll(plant.client, device_id)
    assert "another factory key" in second.refusal(plant.client, device_id)
    fresh = member(plant.ca)
    first.enroll(fresh, device_id)
    assert fresh.revoke(certificate).status == 200
    operations.release(plant.operator, parse_id(device_id))
    second.enroll(fresh, device_id)
    operations.close_account(plant.operator, fresh.kid, release_names=True)
    assert "another factory key" in first.refusal(plant.client, device_id)
    assert second.enroll(plant.client, device_id)


def test_of_two_keys_that_race_for_a_name_one_wins(plant, serial, device_id):
    orders = [
        root.device(serial).ready_order(plant.client.twin(), device_id) for root in (plant.maker, plant.other)
    ]
    assert sorted(each.status for each in race(*(order.finalize for order in orders))) == [200, 400]


def test_an_earned_name_needs_its_factory_key_from_then_on(plant, name):
    gateway = member(plant.ca, "dns:*.plant.example")
    by_http = validated(plant, plant.client, name)
    early = plant.client.order(name, key=Key(), dialect="pk-01-05", csr_less=True)
    Certified(f"CN={name}", plant.old).enroll(plant.client, name)
    by_http.finalize().refused("rejectedIdentifier", "now needs device-attest-01")
    challenge = early.challenge()
    proof = early.key.sign(b"ACME-pk-01\0" + f"{early.key_authorization(challenge)}.{name}".encode())
    plant.web.pages[challenge["token"]] = b64(proof)
    assert early.answer(challenge, delivery="http")["status"] == "valid"
    early.finalize().refused("rejectedIdentifier", "now needs device-attest-01")
    assert [each["type"] for each in gateway.order(name).authorization()["challenges"]] == [
        "device-attest-01"
    ]


def test_nobody_gets_a_look_alike_of_an_earned_serial_number(plant, serial, device_id):
    plant.maker.device(serial).enroll(plant.client, device_id)
    lower = f"permanent-identifier:{serial.lower()}"
    assert member(plant.ca, lower).order(lower).status == "pending"
    assert "could take" in plant.other.device(serial.lower()).refusal(plant.client, lower)


def test_the_csr_that_a_factory_kept_does_not_let_an_account_block_that_key(plant, serial, device_id):
    device, own = plant.maker.device(serial), f"permanent-identifier:other-{serial}"
    device.enroll(plant.client, device_id)
    copier = member(plant.ca, own)
    assert copier.revoke(copier.order(own).certificate(device.key.csr()), reason=1).status == 200
    assert device.enroll(plant.client, device_id)


def test_a_certificate_of_our_own_is_no_factory_certificate(plant, name):
    """As when this CA is subordinate to the root that the fleet had before."""
    (plant.files / "old" / "ours.pem").write_bytes(plant.ca.root.read_bytes())
    former = Certified("CN=x")
    issuer = read_certificates(plant.ca.folder / "issuers" / "1" / "cert.pem")
    former.chain = [member(plant.ca, name).enroll(name, key=former.key), *issuer]
    operations.release(plant.operator, parse_id(name))
    assert "this CA issued" in former.refusal(plant.client, name)
    # A restored backup has no record of its later ones, nor has any CA of what a stolen issuing key signs.
    leaf = leaves.sign(
        plant.operator, plant.ca.url, [parse_id(name)], "default", publickeys.parse(former.key.spki)
    )
    former.chain[0] = leaf.der
    assert "this CA issued" in former.refusal(plant.client, name)
    https = Signer.open(plant.ca.folder / "https")
    template = Template(subject(f"CN={name}"), former.key.spki, leaf.not_before, leaf.not_after, [])
    former.chain = [https.sign_certificate(template), https.certificate.der]
    assert "this CA issued" in former.refusal(plant.client, name)


@pytest.mark.parametrize(
    ("change", "saying"),
    [
        ({"allow": []}, "allow is empty"),
        ({"allow": "hardware-module:*"}, "gives only permanent-identifier, dns, ip"),
        ({"identifier": "serial"}, "Did you mean serial-number"),
        ({"identifier": "list"}, "list is missing"),
        ({"list": "keys.csv"}, "is read only with"),
        ({"template": "dns:fixed.example"}, "needs one {}"),
        ({"name": '"../x"'}, "cannot have"),
        ({"crls": "absent.crl"}, "cannot read .*absent.crl"),
        ({"roots": "attestation/manufacturers"}, "holds no certificate"),
    ],
)
def test_a_ca_does_not_start_with_a_wrong_section(tmp_path, change, saying):
    (tmp_path / "root.pem").write_bytes(Certified("CN=maker").pem)
    with pytest.raises(BadInput, match=saying), Ca(tmp_path / "ca", section(tmp_path / "root.pem", **change)):
        pass


@pytest.mark.filterwarnings("ignore:Parsed a serial number")
def test_a_mutated_certificate_is_read_or_refused_and_never_verifies():
    root, chance = Certified("CN=maker"), random.Random(1)
    name = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.3"), der.sequence(der.element(0x0C, b"P")))
    sound = root.issuer(
        "serialNumber=1", SIGNS_ONLY, alternative(name, x509.DNSName("a.example")), path_length=1
    )
    parent = OutsideCertificate(root.der)
    assert OutsideCertificate(sound.der).is_signed_by(parent)
    for _ in range(3000):
        data, at = bytearray(sound.der), chance.randrange(len(sound.certificate.tbs_certificate_bytes))
        data[at] ^= chance.choice([1, 2, 0x80, chance.randrange(1, 256)])
        with suppress(ValueError):
            certificate = OutsideCertificate(bytes(data))
            assert not certificate.is_signed_by(parent)
            list(certificate.alternative_names())
            certificate.subject_values(x509.NameOID.SERIAL_NUMBER)
