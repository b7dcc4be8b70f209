"""The CA's own roots: rotating, a new root, retiring one, revoking an issuer, and being killed meanwhile."""

import copy
import shutil
import ssl
import subprocess
import sys

import pytest
from cryptography import x509

import authority
from authority.admin import new_issuer
from authority.errors import Unavailable, UsageError
from hsm.errors import BadInput
from tests.support import ROOT, program, released
from tests.support.ca import Ca
from tests.support.ca_client import Client, member, until
from tests.support.company import (
    CompanyCa,
    command,
    command_json,
    each_root,
    enrolled,
    saved_crls,
    verify,
)

YEAR = 365 * 86400
NAME = "meter.plant.example"


def device_of(ca, tmp_path, name=NAME):
    return enrolled(member(ca, name), tmp_path, name)


def reaches(ca, root):
    try:
        return bool(Client(ca.url, root).directory)
    except ssl.SSLCertVerificationError:
        return False


def https_chain(ca, tmp_path):
    """As a PEM file."""
    client = [program("openssl"), "s_client", "-showcerts", "-connect", f"127.0.0.1:{ca.port}"]
    file = tmp_path / f"https-{len(list(tmp_path.iterdir()))}.pem"
    file.write_bytes(subprocess.run(client, stdin=subprocess.DEVNULL, capture_output=True).stdout)
    return file


def test_chains_and_https_verify_under_each_root_until_the_limit_and_retiring_makes_room(start_ca, tmp_path):
    ca = start_ca()
    offline = ["--root-key", shutil.move(ca.folder / "root-key", tmp_path / "offline")]
    first_copy = shutil.copytree(tmp_path / "offline", tmp_path / "stale")
    with pytest.raises(UsageError, match="no newer root"):
        command(ca, "retire-root", "--yes")
    for number in range(2, 6):
        assert command_json(ca, "rotate", "--new-root", *offline) == {"issuer": number}
    with pytest.raises(UsageError, match=r"(?s)would have 7 certificates.*retire-root"):
        command(ca, "rotate", "--new-root", *offline)
    with pytest.raises(UsageError, match="latest copy"):
        command(ca, "rotate", "--root-key", first_copy)
    command(ca, "rotate", *offline)
    assert not (ca.folder / "root-key").exists()
    device, files, crls = device_of(ca.restart(), tmp_path), each_root(ca, tmp_path), saved_crls(ca, tmp_path)
    assert (len(device.certificates), len(files)) == (6, 5)
    for root in files:
        assert verify(device.chain, root, "-crl_check_all", "-CRLfile", crls) == "OK"
        assert reaches(ca, root)
    with pytest.raises(BadInput, match=r"(?s)never reach the CA again.*--yes"):
        command(ca, "retire-root")
    command(ca, "retire-root", "--yes")
    assert ca.root.read_bytes() == b"".join(file.read_bytes() for file in files[1:])
    until(lambda: not reaches(ca, files[0]))
    assert len(device_of(ca, tmp_path, "b.example").certificates) == 5
    command(ca, "rotate", "--new-root", *offline)


def test_https_under_a_new_root_is_valid_for_a_board_whose_clock_stood_still(start_ca, clock, tmp_path):
    clock.now -= 5 * YEAR
    ca, flashed = start_ca(clock=clock), clock.now
    command(ca, "rotate", "--new-root")
    old, new = each_root(ca, tmp_path)
    served = https_chain(ca.restart(), tmp_path)
    assert (verify(served, old, "-attime", flashed), verify(served, new)) == ("OK", "OK")


def test_a_cross_certificate_leaves_the_chain_when_the_old_root_expires(start_ca, clock, tmp_path):
    clock.now -= 49 * YEAR
    ca = Ca(tmp_path / "ca", clock=clock)
    clock.now += 49 * YEAR
    said = command(ca, "rotate").stderr
    assert all(words in said for words in ("issuer 2 ends on", "with its root", "rotate --new-root"))
    assert command(ca, "rotate", "--new-root").stderr == ""
    with ca:
        assert len(device_of(ca, tmp_path).certificates) == 3
        clock.now += 2 * YEAR
        device = device_of(ca, tmp_path, "b.example")
    assert len(device.certificates) == 2
    assert verify(device.chain, ca.root, "-attime", clock.now) == "OK"


def test_a_root_that_tls_cannot_verify_needs_confirming_and_https_stays_classical(start_ca, tmp_path):
    ca = start_ca()
    before = sorted(ca.folder.rglob("*.pem"))
    with pytest.raises(BadInput, match=r"(?s)mutual TLS ends at its next renewal.*--yes"):
        command(ca, "rotate", "--new-root", "--key-type", "ml-dsa-87")
    assert sorted(ca.folder.rglob("*.pem")) == before
    assert "mutual TLS" in command(ca, "rotate", "--new-root", "--key-type", "ml-dsa-87", "--yes").stderr
    old, _, for_https = each_root(ca, tmp_path)
    leaf, issuer, cross = device_of(ca.restart(), tmp_path).certificates
    old_root, new_root, _ = x509.load_pem_x509_certificates(ca.root.read_bytes())
    for child, parent in ((leaf, issuer), (issuer, new_root), (issuer, cross), (cross, old_root)):
        child.verify_directly_issued_by(parent)
    assert (reaches(ca, old), reaches(ca, for_https)) == (True, True)
    with pytest.raises(BadInput, match="standalone board downloads"):
        command(ca, "rotate", "--new-root")
    command(ca, "retire-root", "--yes")
    assert reaches(ca.restart(), ca.root)


def test_an_issuer_that_tls_cannot_verify_is_warned_of(start_ca):
    assert "mutual TLS ends" in command(start_ca(), "rotate", "--key-type", "ml-dsa-65").stderr


def test_https_stays_under_a_root_whose_key_the_first_release_dropped_until_it_is_retired(tmp_path):
    ca = Ca(tmp_path / "ca")
    shutil.rmtree(ca.folder)
    released.run("ca", "init", "--dir", ca.folder, "--host", "127.0.0.1", "--key-type", "ml-dsa-44")
    command(ca, "rotate", "--new-root")
    _, old_https, *new = each_root(ca, tmp_path)
    with ca:
        command(ca, "revoke-issuer", 1)
        assert reaches(ca.restart(), old_https)
        assert len(command_json(ca, "retire-root", "--yes")["retired"]) == 2
        assert reaches(ca.restart(), new[1])


def test_revoking_an_issuer_revokes_the_https_key_beside_it_and_outlasts_a_restore(start_ca, tmp_path):
    ca = start_ca()
    offline = ["--root-key", shutil.move(ca.folder / "root-key", tmp_path / "offline")]
    device, served = device_of(ca, tmp_path), https_chain(ca, tmp_path)
    for number, saying in ((1, "is the one that issues"), (7, "no issuer 7")):
        with pytest.raises(UsageError, match=saying):
            command(ca, "revoke-issuer", number, *offline)
    command(ca, "rotate", *offline)
    command(ca, "backup", "--out", tmp_path / "backup")
    assert "Devices load no CRL" in command(ca, "revoke-issuer", 1, *offline).stdout
    (ca.folder / "issuers" / "1" / "key.pem").unlink()
    assert "issuer 1 has no CRL" in command(ca, "crl").stderr
    command(tmp_path / "backup", "sign-root-crl", *offline)
    stolen = [device.certificates[1], x509.load_pem_x509_certificates(served.read_bytes())[1]]
    for folder in (ca.folder, tmp_path / "backup"):
        crl = x509.load_pem_x509_crl(command_json(folder, "crl")["root_crls"][0].encode())
        assert {each.serial_number for each in crl} == {each.serial_number for each in stolen}
        assert {each.extensions[0].value.reason for each in crl} == {x509.ReasonFlags.ca_compromise}
        assert crl.next_update_utc >= max(each.not_valid_after_utc for each in stolen)
    until(lambda: x509.load_pem_x509_certificates(https_chain(ca, tmp_path).read_bytes())[1] not in stolen)
    assert reaches(ca, ca.root)


def test_a_profile_that_outlasts_the_issuer_is_said(start_ca, caplog):
    ca = start_ca('[profiles.forever]\nlifetime = "40y"')
    (logged,) = (record.fields for record in caplog.records if record.message == "profile_cut_short")
    assert "forever asks for 14600 days" in logged["reason"]
    assert "forever asks for 14600 days" in command(ca, "rotate").stderr


def test_an_issuers_number_is_not_used_again_after_a_restore(start_ca, tmp_path):
    ca = start_ca()
    command(ca, "backup", "--out", tmp_path / "backup")
    snapshot = shutil.copytree(ca.folder, tmp_path / "snapshot")
    assert command_json(ca, "rotate") == {"issuer": 2}
    assert command_json(snapshot, "rotate", "--root-key", ca.folder / "root-key") == {"issuer": 3}
    restored = command_json(tmp_path / "backup", "rotate")["issuer"]
    assert restored > 1000
    with authority.running(tmp_path / "backup") as url:
        assert Client(url, ca.root).http("GET", url.replace("directory", f"crl/{restored}.crl")).status == 200
    shutil.rmtree(ca.folder / "issuers" / "2")
    (ca.folder / "root-key" / "last-issuer").unlink()
    assert command_json(ca, "rotate") == {"issuer": 3}  # the database remembers too


def test_two_commands_do_not_change_the_keys_at_once(tmp_path):
    with (
        Ca(tmp_path).open() as ca,
        new_issuer.changing_keys(ca),
        pytest.raises(Unavailable, match="another command"),
    ):
        command(tmp_path, "rotate")


# Runs a command on one copy of a CA after another, killing it before each next change to a file.
KILLER = """
import itertools, os, shutil, signal, sys
import authority.admin.notices, authority.admin.roots, authority.admin.subordinate
from pkenroll.cli.ca.group import ca

source, out, name, *arguments = sys.argv[1:]
for point in itertools.count():
    folder = shutil.copytree(source, f"{out}/{point}")
    if os.fork() == 0:
        changes = itertools.count()

        def kill(event, details):
            writes = event == "open" and isinstance(details[2], int) and details[2] & os.O_CREAT
            removes = event == "os.remove" and os.path.exists(details[0])
            if (writes or removes or event in ("os.rename", "os.mkdir")) and next(changes) == point:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.dont_write_bytecode = True
        sys.addaudithook(kill)
        ca.main([name, "--dir", folder, *arguments], standalone_mode=False)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.wait()[1])
    if status != -signal.SIGKILL:
        sys.exit(status)
"""


def killed(ca, tmp_path, *words):
    """A copy of `ca` for each point at which the command can be killed."""
    out = tmp_path / f"killed-{words[0]}"
    subprocess.run(
        [sys.executable, "-c", KILLER, ca.folder, out, *words], check=True, cwd=ROOT, capture_output=True
    )
    assert len(list(out.iterdir())) > 5
    for folder in out.iterdir():
        each = copy.copy(ca)
        each.folder, each.root = folder, folder / "root.pem"
        yield each


def assert_serves(ca, tmp_path, root):
    """To a device that trusts only `root`, with a chain that verifies under root.pem too."""
    with ca:
        client = Client(ca.url, root)
        name = f"n{len(ca.certificates())}.example"
        client.register(ca.invite(name))
        chain = enrolled(client, tmp_path, name).chain
    checking = ["-crl_check_all", "-CRLfile", saved_crls(ca, tmp_path)]
    assert (verify(chain, root, *checking), verify(chain, ca.root, *checking)) == ("OK", "OK")
    return chain


@pytest.mark.parametrize("options", [[], ["--new-root"]], ids=["issuer", "root"])
def test_a_kill_at_any_point_of_rotate_leaves_a_ca_that_serves_and_rotates(tmp_path, options):
    original = Ca(tmp_path / "ca")
    for ca in killed(original, tmp_path, "rotate", *options):
        again = shutil.copytree(ca.folder, tmp_path / f"again-{ca.folder.name}")
        chain = assert_serves(ca, tmp_path, original.root)
        assert verify(chain, each_root(ca, tmp_path)[-1]) == "OK"
        was_done = (again / "issuers" / "2").exists() and not (
            again / "issuers" / "2" / "unfinished"
        ).exists()
        if not was_done:
            command(again, "rotate", *options)
        assert len([each for each in (again / "issuers").iterdir() if each.name.isdecimal()]) == 2
        assert (again / "root.pem").read_text().count("BEGIN") == 1 + len(options)


def test_a_kill_at_any_point_of_import_leaves_a_ca_that_serves_or_says_how_to_finish(tmp_path):
    company, first = CompanyCa(tmp_path), Ca(tmp_path / "ca", subordinate=True)
    files = [company.sign(first.folder / "issuer.csr"), company.certificate, company.crl()]
    for ca in killed(first, tmp_path, "import", *files):
        if not (ca.folder / "issuers" / "1").exists():
            with pytest.raises(UsageError, match="pkenroll ca import"):
                ca.start()
            command(ca, "import", *files)
        assert_serves(ca, tmp_path, company.certificate)
        assert command_json(ca, "import", *files)["issuer"] == 1
        assert not (ca.folder / "issuer.csr").exists()
    command(first, "import", *files)
    for ca in killed(first, tmp_path, "rotate"):
        assert_serves(ca, tmp_path, company.certificate)
        request = command_json(ca, "rotate")["request"]
        assert command_json(ca, "import", company.sign(request))["issuer"] == 2
