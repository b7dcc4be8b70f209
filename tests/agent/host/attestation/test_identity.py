"""The attestation folder, and what the agent does when the CA or the folder is not as it should be."""

import asyncio
import json
from contextlib import closing

import pytest

from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.host.attestation import certify_remotely, key_records, load_attester
from agent.host.attestation.provisioning import pending
from agent.host.transport.https import Https
from authority.admin.attestation_ca import certify_key
from hsm.backends import open_backend
from hsm.keys import Backend
from hsm.userfiles.pem import read_certificates
from tests.support.attestation import command_here
from tests.support.ca import start_ca

__all__ = ["start_ca"]

IDS = ["hardware-module:00é7/1.3.6.1.4.1.32473.1", "permanent-identifier:0042/2.999.1"]
SOFTWARE = open_backend(None)


@pytest.fixture
def ca(start_ca):
    return start_ca()


def provision(ca, folder, **options):
    waiting = pending(SOFTWARE, folder)
    return waiting.install(certify_key(ca.folder, waiting.spki, IDS, **options))


def test_identifiers_come_back_as_they_were_certified(ca, tmp_path):
    assert load_attester(SOFTWARE, tmp_path) is None
    assert provision(ca, tmp_path) == load_attester(SOFTWARE, tmp_path).identifiers() == IDS


def test_attestation_key_is_stored_for_its_owner_alone(ca, tmp_path):
    provision(ca, tmp_path)
    assert [file.stat().st_mode & 0o777 for file in tmp_path.glob("*.key.pem")] == [0o600]


def test_old_key_serves_until_the_new_one_is_certified(ca, tmp_path):
    provision(ca, tmp_path)
    (old,) = key_records(tmp_path)
    assert pending(SOFTWARE, tmp_path).spki == pending(SOFTWARE, tmp_path).spki
    assert load_attester(SOFTWARE, tmp_path).identifiers() == IDS
    assert len(key_records(tmp_path)) == 2
    provision(ca, tmp_path, replace=True)
    (new,) = key_records(tmp_path)
    assert new != old


def test_certificate_for_another_key_is_not_installed(ca, tmp_path):
    chain = certify_key(ca.folder, pending(SOFTWARE, tmp_path / "other").spki, IDS)
    with pytest.raises(ConfigError, match="awaits a certificate"):
        pending(SOFTWARE, tmp_path, create=False)
    with pytest.raises(ConfigError, match="not for the attestation key"):
        pending(SOFTWARE, tmp_path).install(chain)
    with pytest.raises(EnrollError, match="not an attestation certificate"):
        pending(SOFTWARE, tmp_path).install(chain[1:])
    assert load_attester(SOFTWARE, tmp_path) is None


def test_damaged_or_foreign_folder_is_an_error_and_never_a_fresh_start(ca, tmp_path):
    provision(ca, tmp_path)
    with pytest.raises(ConfigError, match="another kind of place"):
        load_attester(type("Token", (Backend,), {"record_name": "key.uri"})(), tmp_path)
    file = tmp_path / "identity.json"
    document = json.loads(file.read_text())
    for change, reason in [
        ({"version": 2}, "later release"),
        ({"x5c": []}, "damaged"),
        ({"x5c": document["x5c"][1:]}, "damaged"),
        ({"key": "gone.key.pem"}, "its key is missing"),
    ]:
        file.write_text(json.dumps(document | change))
        with pytest.raises(EnrollError, match=reason):
            load_attester(SOFTWARE, tmp_path)


def test_station_waits_for_a_ca_in_trouble_and_stops_once_it_is_removed(ca, tmp_path):
    def operator(*arguments, status=0):
        return command_here("ca", "attestation", *arguments, "--dir", ca.folder, status=status).stdout

    def certify():
        with closing(Https(read_certificates(ca.root))) as http:
            return asyncio.run(
                certify_remotely(ca.url, http, token, pending(SOFTWARE, tmp_path).spki, IDS[1:])
            )

    token = operator("add-station", "line-1", "--allow", "permanent-identifier:*", "--expires", "1d").strip()
    operator("add-station", "line-1", "--allow", "permanent-identifier:*", status=2)
    assert [each["name"] for each in json.loads(operator("stations", "--json"))] == ["line-1"]
    assert len(certify()) == 2
    (ca.folder / "attestation" / "inventory.csv").write_text("permanent-identifier:1,no hash\n")
    with pytest.raises(TryLater, match="cannot read"):
        certify()
    operator("remove-station", "line-1")
    with pytest.raises(EnrollError, match="unknown, removed or expired"):
        certify()
