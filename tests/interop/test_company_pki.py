"""Real devices under a company's root and across a new root, judged by OpenSSL and Go."""

import shutil
import ssl
import time
from types import SimpleNamespace

import pytest
from cryptography import x509

from agent.boards import standalone_settings
from agent.device.provisioning import provision
from agent.simulator import Simulation
from hsm.userfiles.pem import read_certificates
from tests.support import program, released
from tests.support.agent import invited
from tests.support.boards import wait_until
from tests.support.ca import Ca, start_ca
from tests.support.ca_client import Client, member, until
from tests.support.company import (
    ISSUER,
    PLANT,
    CompanyCa,
    command,
    command_json,
    each_root,
    enrolled,
    saved_crls,
    subordinate,
    verify,
)
from tests.support.manual import run_page
from tests.support.openbao import OpenBao
from tests.support.relying import go_server, https_body
from tests.support.three_devices import ThreeDevices

__all__ = ["start_ca"]

HOUR = 'lifetime = "1h"'


class Behind:
    """A clock by which an hour's certificate is due once it has `caught_up`."""

    caught_up = False

    def __call__(self):
        return time.time() - (0 if self.caught_up else 50 * 60)


def assert_devices_verify(ca, root, tmp_path):
    with ca, ThreeDevices(tmp_path / "devices", ca, root) as devices:
        assert [verify(chain, root, "-purpose", "sslclient") for chain in devices.chains] == ["OK"] * 3
        by_serial = enrolled(member(ca, "permanent-identifier:*"), tmp_path, "permanent-identifier:0042")
    assert verify(by_serial.chain, root) == "OK"
    host = SimpleNamespace(chain=devices.chains[0], key=tmp_path / "devices/host/live/default/key.pem")
    with go_server(tmp_path / "go", root) as go:
        assert https_body(go, host) == "CN=host.plant.example"
        boards = {https_body(go, board) for board in devices.board_credentials()}
        assert boards == {"CN=serial.plant.example", "CN=https.plant.example"}
        assert "CN=permanent-identifier:0042" in https_body(go, by_serial)


def test_three_kinds_of_device_enroll_under_openbaos_root(tmp_path):
    ca = Ca(tmp_path / "ca", subordinate=True)
    (tmp_path / "bao").mkdir()
    with OpenBao(tmp_path / "bao") as bao:
        signed = bao.sign_intermediate((ca.folder / "issuer.csr").read_text(), max_path_length=0)
    (tmp_path / "signed.pem").write_text(signed)
    command(ca, "import", bao.issuing_root, tmp_path / "signed.pem")
    assert_devices_verify(ca, bao.issuing_root, tmp_path)


def test_three_kinds_of_device_enroll_under_an_openssl_root_with_name_constraints(tmp_path):
    company = CompanyCa(tmp_path, key="rsa:2048")
    ca = subordinate(tmp_path / "ca", company, f"{ISSUER}nameConstraints={PLANT}")
    assert ca.warnings == ""
    assert_devices_verify(ca, company.certificate, tmp_path)


@pytest.mark.parametrize("is_released", [False, True], ids=["current", "released"])
def test_three_kinds_of_device_renew_untouched_after_a_new_root(tmp_path, is_released):
    clock = Behind()
    ca = Ca(tmp_path / "ca", HOUR, clock=clock)
    if is_released:
        shutil.rmtree(ca.folder)
        released.run("ca", "init", "--dir", ca.folder, "--host", "127.0.0.1")
        (ca.folder / "authority.toml").write_text(f'hosts = ["127.0.0.1"]\n{HOUR}')
    with ca, ThreeDevices(tmp_path / "devices", ca, ca.root, is_released) as devices:
        command(ca, "rotate", "--new-root", "--key-type", "p384")
        old, new = each_root(ca, tmp_path)
        until(lambda: trusts(ca, new))
        clock.caught_up = True
        devices.renew()
    for chain in devices.chains:
        assert len(x509.load_pem_x509_certificates(chain.read_bytes())) == 3
        assert (verify(chain, old), verify(chain, new)) == ("OK", "OK")


def trusts(ca, root):
    try:
        return Client(ca.url, root).directory
    except OSError:
        return None


def test_go_verifies_a_chain_under_either_root_alone(start_ca, tmp_path):
    ca = start_ca()
    command(ca, "rotate", "--new-root")
    device = enrolled(member(ca, "a.example"), tmp_path, "a.example")
    for root in each_root(ca, tmp_path):
        with go_server(tmp_path / root.stem, root) as go:
            assert https_body(go, device) == "CN=a.example"


def test_the_devices_of_a_revoked_issuer_renew_under_the_next_and_old_chains_are_refused(start_ca, tmp_path):
    ca = start_ca()
    agent = invited(tmp_path / "state", ca, "meter.plant.example", key_type="p256")
    agent.enroll()
    live, old = agent.store.link / "fullchain.pem", tmp_path / "old.pem"
    old.write_bytes(live.read_bytes())
    command(ca, "rotate")
    assert verify(old, ca.root, "-crl_check_all", "-CRLfile", saved_crls(ca, tmp_path)) == "OK"
    command(ca, "revoke-issuer", 1)
    agent.clock.lead += 7 * 3600  # to its next look at the renewal window
    agent.renew()
    checking = ["-crl_check_all", "-CRLfile", saved_crls(ca, tmp_path)]
    assert "issuer 2" in agent.certificate().issuer.rfc4514_string()
    assert verify(live, ca.root, *checking) == "OK"
    assert "at 1 depth lookup: certificate revoked" in verify(old, ca.root, *checking)


def test_three_kinds_of_device_leave_a_revoked_issuer_long_before_they_are_due(start_ca, tmp_path):
    clock = Behind()
    ca = start_ca(clock=clock)
    with ThreeDevices(tmp_path / "devices", ca, ca.root) as devices:
        old = [shutil.copy(chain, tmp_path) for chain in devices.chains]
        served = ssl.get_server_certificate(("127.0.0.1", ca.port))
        clock.caught_up = True  # a device waits a minute before it replaces a new certificate
        command(ca, "rotate")
        command(ca, "revoke-issuer", 1)
        until(lambda: ssl.get_server_certificate(("127.0.0.1", ca.port)) != served)
        devices.renew()
    checking = ["-crl_check_all", "-CRLfile", saved_crls(ca, tmp_path)]
    assert [verify(chain, ca.root, *checking) for chain in devices.chains] == ["OK"] * 3
    assert all("at 1 depth lookup: certificate revoked" in verify(each, ca.root, *checking) for each in old)


def test_a_gateway_and_a_standalone_board_keep_their_accounts_and_names_at_a_new_address(tmp_path):
    program("micropython")
    clock = Behind()
    with Simulation(tmp_path, ca_settings=HOUR, ca_clock=clock) as site:
        relayed = site.add_device(key_type="p256", attest=False)
        alone = site.add_device("micropython", "https", "p256", attest=False)
        site.wait_until_enrolled()
        before, new_url = [relayed.chain(), alone.chain()], site.ca.url.replace("127.0.0.1", "localhost")
        site.gateway.stop()
        site.ca.stop()
        alone.power_off()
        (site.ca.folder / "authority.toml").write_text(f'hosts = ["localhost"]\n{HOUR}')
        site.gateway.config.write_text(site.gateway.config.read_text().replace(site.ca.url, new_url))
        names, roots = [f"dns:{alone.serial}.sim.example"], read_certificates(site.ca.root)
        provision(str(alone.flash / "pkenroll"), standalone_settings(names, "p256", new_url, roots, None))
        clock.caught_up = True
        site.ca.start()
        site.gateway.start()
        for device, old in zip((relayed, alone), before, strict=True):
            device.power_on()
            wait_until(lambda device=device, old=old: device.chain() != old, site.events, 100)
    assert len({each["account"] for each in command_json(site.ca, "list")}) == 2


def test_the_guide_to_roots_and_issuers_runs_as_written(tmp_path):
    assert run_page("docs/pki.md", tmp_path, [8443]).count(": OK") == 4
