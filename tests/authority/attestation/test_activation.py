"""The routes that issue attestation certificates, through the running CA, with tpm2-tools as the device."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from cryptography import x509

import authority
from authority.admin import attestation_ca, stations
from authority.attestation import service
from tests.support.attestation import DEVICE, admit, endorsement_hash, list_in_inventory, trust_manufacturer
from tests.support.ca_client import Client, Key, b64, unb64

REFUSED = "badAttestationStatement"
RESTRICTED = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|sign|restricted"


class Clock:
    ahead = 0

    def __call__(self):
        return time.time() + self.ahead


@pytest.fixture
def ca(start_ca):
    return start_ca(clock=Clock())


def post(ca, route, document, url=None):
    url = url or ca.url
    target = url.replace("directory", f"attestation/v1/{route}")
    return Client(url, ca.root).http("POST", target, json.dumps(document), "application/json")


def request_of(swtpm, attributes=RESTRICTED, kind="ecc256:ecdsa-sha256:null", hierarchy="o"):
    swtpm.tool("nvread", "0x01c00002", "-o", "ek.der")
    swtpm.tool("createprimary", "-C", hierarchy, "-G", kind, "-a", attributes, "-c", "ak.ctx")
    swtpm.tool("readpublic", "-c", "ak.ctx", "-f", "tpmt", "-o", "ak.pub")
    certificate, public = ((swtpm.folder / name).read_bytes() for name in ("ek.der", "ak.pub"))
    return {"endorsementCertificates": [b64(certificate)], "attestationKey": b64(public)}


def answer(ca, swtpm, request):
    challenge = post(ca, "challenge", request).json
    blob = bytes.fromhex("badcc0de00000001") + unb64(challenge["credential"]) + unb64(challenge["seed"])
    (swtpm.folder / "blob").write_bytes(blob)
    swtpm.tool("startauthsession", "--policy-session", "-S", "session")
    swtpm.tool("policysecret", "-S", "session", "-c", "e")
    keys = "-c", "ak.ctx", "-C", "0x81010001", "-P", "session:session"
    swtpm.tool("activatecredential", *keys, "-i", "blob", "-o", "secret")
    swtpm.tool("flushcontext", "session")
    return request | {"expires": challenge["expires"], "secret": b64((swtpm.folder / "secret").read_bytes())}


def test_certificate_has_the_tcg_profile_and_the_inventorys_identifier(ca, swtpm):
    admit(ca, swtpm)
    proof = answer(ca, swtpm, request_of(swtpm) | {"identifiers": ["permanent-identifier:chosen"]})
    x5c = post(ca, "activate", proof).json["x5c"]
    leaf, issuer = (x509.load_der_x509_certificate(unb64(each)) for each in x5c)
    leaf.verify_directly_issued_by(issuer)
    root = (ca.folder / "attestation" / "root.pem").read_bytes()
    issuer.verify_directly_issued_by(x509.load_pem_x509_certificate(root))
    assert root not in ca.root.read_bytes()
    assert (leaf.subject.rfc4514_string(), leaf.not_valid_after_utc.year) == ("", 9999)
    (usage,) = leaf.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    assert usage.dotted_string == "2.23.133.8.3"
    device, tpm = leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert (device.type_id.dotted_string, device.value) == ("1.3.6.1.5.5.7.8.3", b"\x30\x06\x0c\x040042")
    endorsement = x509.load_der_x509_certificate((swtpm.folder / "ek.der").read_bytes())
    (stated,) = endorsement.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert list(tpm.value) == list(stated.value)
    assert post(ca, "activate", proof).json["x5c"] == x5c


def test_another_replica_takes_the_answer(new_ca, swtpm):
    ca = new_ca()
    admit(ca, swtpm)
    proof = answer(ca, swtpm, request_of(swtpm))
    with authority.running(ca.folder) as replica:
        assert post(ca, "activate", proof, replica).json["x5c"]
    with ca.open() as opened:
        assert len(attestation_ca.revoke(opened.attestation, DEVICE)) == 1


def test_unknown_root_is_refused(ca, swtpm, make_swtpm):
    trust_manufacturer(ca, swtpm)
    stranger = make_swtpm(manufacturer="second")
    list_in_inventory(ca, stranger)
    post(ca, "challenge", request_of(stranger)).refused(REFUSED, "unknown root")


def test_endorsement_key_outside_the_inventory_is_refused_until_it_is_listed(ca, swtpm, make_swtpm):
    admit(ca, make_swtpm(unit=1), "permanent-identifier:other")
    reason = f"{endorsement_hash(swtpm)} is not in the CA's inventory"
    post(ca, "challenge", request_of(swtpm)).refused(REFUSED, reason)
    list_in_inventory(ca, swtpm)
    assert post(ca, "challenge", request_of(swtpm)).status == 200


def test_unrestricted_or_movable_attestation_key_is_refused(ca, swtpm):
    admit(ca, swtpm)
    for dropped, reason in [
        ("|restricted", "restricted"),
        ("fixedtpm|fixedparent|", "fixedTPM, fixedParent"),
    ]:
        request = request_of(swtpm, RESTRICTED.replace(dropped, ""))
        post(ca, "challenge", request).refused(REFUSED, f"lacks the attributes: {reason}")
    post(ca, "challenge", request_of(swtpm, kind="ecc256:ecdsa-sha384:null")).refused(REFUSED, "SHA-256")
    post(ca, "challenge", request | {"attestationKey": "AAAA"}).refused(REFUSED, "attestation key is wrong")


def test_secret_serves_only_its_own_keys_and_time(ca, swtpm, make_swtpm):
    other = make_swtpm(unit=1)
    admit(ca, swtpm)
    list_in_inventory(ca, other, "permanent-identifier:other")
    proof, theirs = answer(ca, swtpm, request_of(swtpm)), request_of(other)
    for changed in (*({name: value} for name, value in theirs.items()), {"expires": proof["expires"] + 1}):
        post(ca, "activate", proof | changed).refused(REFUSED, "activation failed")
    ca.clock.ahead = 901
    post(ca, "activate", proof).refused(REFUSED, "expired")


def test_revoked_tpm_cannot_return_with_a_new_key_until_the_operator_says(ca, swtpm):
    admit(ca, swtpm)
    assert post(ca, "activate", answer(ca, swtpm, request_of(swtpm))).status == 200
    with ca.open() as opened:
        attestation_ca.revoke(opened.attestation, DEVICE)
        fresh = request_of(swtpm, hierarchy="e")
        post(ca, "activate", answer(ca, swtpm, fresh)).refused(REFUSED, "only the operator")
        attestation_ca.answer(opened.attestation, fresh | {"format": "tpm"}, [], replace=True)
    assert post(ca, "activate", answer(ca, swtpm, fresh)).status == 200


def test_revoked_identifier_does_not_return_beside_another_that_the_tpm_still_has(ca, swtpm):
    for identifier in ("permanent-identifier:first", DEVICE):
        admit(ca, swtpm, identifier)
        assert post(ca, "activate", answer(ca, swtpm, request_of(swtpm))).status == 200
    with ca.open() as opened:
        attestation_ca.revoke(opened.attestation, DEVICE)
    proof = answer(ca, swtpm, request_of(swtpm, hierarchy="e"))
    post(ca, "activate", proof).refused(REFUSED, "only the operator")


def test_moving_an_identifier_to_another_tpm_revokes_the_first(ca, swtpm, make_swtpm):
    for tpm in (swtpm, make_swtpm(unit=1)):
        (ca.folder / "attestation" / "inventory.csv").unlink(missing_ok=True)
        admit(ca, tpm)
        assert post(ca, "activate", answer(ca, tpm, request_of(tpm))).status == 200
    with ca.open() as opened:
        revoked = [each["ek_sha256"] for each in attestation_ca.issued(opened.attestation) if each["revoked"]]
    assert revoked == [endorsement_hash(swtpm)]


def test_one_tpm_cannot_fill_the_database(ca, swtpm, monkeypatch):
    monkeypatch.setattr(service, "MAX_CERTIFICATES_A_DAY", 1)
    admit(ca, swtpm)
    assert post(ca, "activate", answer(ca, swtpm, request_of(swtpm))).status == 200
    post(ca, "activate", answer(ca, swtpm, request_of(swtpm, hierarchy="e"))).refused("rateLimited")


def test_broken_inventory_stops_activation_and_invitations_but_shows_nothing_of_itself(ca, swtpm, caplog):
    admit(ca, swtpm)
    with (ca.folder / "attestation" / "inventory.csv").open("a") as inventory:
        inventory.write("0043,private\n")
    problem = post(ca, "challenge", request_of(swtpm)).refused("serverInternal", status=503)
    assert "private" not in problem["detail"]
    assert any("inventory.csv, line 2" in str(vars(record)) for record in caplog.records)
    client = Client(ca.url, ca.root)
    client.register(ca.invite("permanent-identifier:*"))
    assert client.order(DEVICE, key=Key()).challenge("device-attest-01")


@pytest.mark.parametrize("route", ["challenge", "activate", "certify"])
def test_wrong_types_are_refused_as_the_clients_fault(ca, route):
    members = "endorsementCertificates", "attestationKey", "token", "publicKey", "identifiers"
    for value in (None, 1, "", "\ud800", [], [1], ["MAA"], ["MAYwADAAAwA"], ["AA"] * 7, {}):
        assert 400 <= post(ca, route, dict.fromkeys(members, value)).status < 500


def station(ca, name="line-1", may_replace=False, expires=None):
    with ca.open() as opened, opened.database.writing() as connection:
        return stations.add(connection, opened.now(), name, ["permanent-identifier:0*"], may_replace, expires)


def certify(ca, token, serial, key, replace=False, url=None):
    identifiers = [{"type": "permanent-identifier", "value": serial}]
    request = {"token": token, "publicKey": b64(key.spki), "identifiers": identifiers, "replace": replace}
    return post(ca, "certify", request, url)


def test_station_certifies_only_with_a_live_token_and_within_its_patterns(ca, swtpm):
    token = station(ca, expires=int(time.time()) + 3600)
    list_in_inventory(ca, swtpm)
    assert certify(ca, token, "01", Key()).status == 200
    certify(ca, token[::-1], "02", Key()).refused("unauthorized", "token is unknown")
    certify(ca, token, "12", Key()).refused("unauthorized", "may not certify")
    certify(ca, token, "0042", Key()).refused(REFUSED, "only its TPM")
    certify(ca, token, "02", Key("p384")).refused("badPublicKey", "not p256")
    certify(ca, token, "02", SimpleNamespace(spki=b"0")).refused("badPublicKey", "strict DER")
    post(ca, "certify", {"token": token, "publicKey": "", "identifiers": []}).refused(
        "malformed", "give 1 to"
    )
    ca.clock.ahead = 3601
    certify(ca, token, "02", Key()).refused("unauthorized", "expired")
    assert not any(token.encode() in file.read_bytes() for file in ca.folder.glob("authority.db*"))


def test_identifier_moves_to_a_new_key_only_on_request_and_never_back(ca):
    plain, trusted, old, new = station(ca), station(ca, "repairs", may_replace=True), Key(), Key()
    assert certify(ca, plain, "01", old).json == certify(ca, plain, "01", old).json
    certify(ca, plain, "01", new).refused(REFUSED, "certified for another key")
    certify(ca, plain, "01", new, replace=True).refused("unauthorized", "may not replace")
    assert certify(ca, trusted, "01", new, replace=True).json == certify(ca, plain, "01", new).json
    certify(ca, trusted, "01", old, replace=True).refused(REFUSED, "was revoked")
    assert certify(ca, plain, "01", new).status == 200


def test_stations_that_race_on_two_replicas_give_an_identifier_to_one_key(new_ca):
    ca = new_ca()
    token = station(ca)
    with authority.running(ca.folder) as replica, ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda url: certify(ca, token, "01", Key(), url=url), [ca.url, replica] * 4)
        assert sorted(reply.status for reply in replies) == [200] + [400] * 7
