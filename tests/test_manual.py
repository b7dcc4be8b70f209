"""The manual says what is so: its commands run, its links lead somewhere, and its tests exist."""

import ast
import functools
import hashlib
import json
import re
import subprocess
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from agent.device import Device
from tests.support import ROOT, missing, pkenroll, program
from tests.support.agent import invited
from tests.support.boards import plug_in
from tests.support.factory import OpensslFactory
from tests.support.hosts import ca
from tests.support.manual import (
    code_blocks,
    commands,
    console_scripts,
    offline_pip,
    replaced,
    run_commands,
    run_page,
)
from tests.support.servers import nginx
from tools import reference

__all__ = ["ca", "plug_in"]

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
# How the blocks start that no test can run.
NOT_RUN = (
    "make ",  # `make test` is what runs the tests
    "docker run",  # there is no container engine; a test makes the same mounts in a namespace
)


@pytest.fixture
def variables(ca, tmp_path):
    invitation = pkenroll("ca", "invite", "--dir", ca.folder, "--allow", "dns:*.plant.example", "--json")
    (tmp_path / "invitation.json").write_text(invitation.stdout)
    return {"CA": ca.url, "ROOT": str(ca.root), "INVITATION": str(tmp_path / "invitation.json")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_some_test_runs_every_block_of_commands(page):
    name = page.relative_to(ROOT).as_posix()
    call = rf"""\b(?:run_page|commands)\(\s*"{name}"(?:, (["'])(.+?)\1\))?"""
    calls = [start for _, start in re.findall(call, source_of_the_tests())]
    assert "" in calls or not code_blocks(name, "sh"), "run its sh blocks with run_page"
    starts = (*NOT_RUN, *filter(None, calls))
    assert [script for script in console_scripts(name) if not script.startswith(starts)] == []
    blocks = re.findall(r"(?ms)^ *```(\w*)\n(.*?)^ *```", page.read_text())
    others = "".join(text for language, text in blocks if language not in ("sh", "console"))
    assert not re.findall(r"(?m)^ *(?:\$|pkenroll|mpremote|openssl|systemctl|curl|pipx?) .*", others)


@functools.cache
def source_of_the_tests():
    return "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))


@pytest.mark.slow
def test_pipx_installs_from_a_checkout_and_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        missing("the git repository")
    (tmp_path / "pkenroll").symlink_to(ROOT)
    variables = {f"PIPX_{name}": tmp_path / name for name in ("HOME", "BIN_DIR", "MAN_DIR")} | offline_pip()
    script = f'pipx() {{ {sys.executable} -m pipx "$@"; }}\n'
    for line in commands("README.md", "pipx").splitlines():
        script += f"{line}\nBIN_DIR/pkenroll board list\npipx uninstall pkenroll\n"
    assert (
        run_commands(script, tmp_path, URL=ROOT.as_uri(), PIPX_DEFAULT_BACKEND="pip", **variables).count(
            "pico-2-w"
        )
        == 2
    )


@pytest.mark.slow
def test_the_factory_pages_board_and_key_hash(tmp_path, plug_in):
    board, (key, chain) = plug_in(), OpensslFactory(tmp_path / "ca").device("PLANT-0042")
    leaf = chain.with_name("PLANT-0042.pem")
    for name, file in (("factory-key.pem", key), ("factory-chain.pem", chain), ("device.pem", leaf)):
        (tmp_path / name).symlink_to(file)
    (tmp_path / "fleet.secret").write_text("5e" * 32)
    flash = commands("docs/factory.md", "pkenroll board flash")
    run_commands(replaced(flash, {"pico": "unix", "/dev/ttyACM0": board.port}), tmp_path)
    assert Device(str(board.folder / "pkenroll")).attests
    public = x509.load_pem_x509_certificate(leaf.read_bytes()).public_key()
    expected = hashlib.sha256(
        public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    ).hexdigest()
    assert run_commands(commands("docs/factory.md", "openssl"), tmp_path).startswith(expected)


@pytest.mark.slow
def test_the_gateway_pages_recovery_invitation(ca, tmp_path):
    invited(tmp_path / "device", ca, "pump-7.plant.example").enroll()
    (tmp_path / "ca").symlink_to(ca.folder)
    run_commands(commands("docs/gateway.md", "pkenroll ca invite"), tmp_path)
    assert {"kid", "key"} <= json.loads((tmp_path / "invitation.json").read_text()).keys()


def test_the_renewal_pages_curl_presents_the_live_pair(ca, tmp_path):
    program("curl")
    invited(tmp_path / "device", ca, "client.plant.example").enroll()
    with nginx(tmp_path / "nginx", ca.root) as server:
        ours = {"/var/lib/pkenroll": "device", "/etc/pkenroll/root.pem": server.root}
        ours["api.plant.example"] = f"127.0.0.1:{server.port}"
        script = replaced(commands("docs/renewal.md", "curl"), ours)
        assert run_commands(script, tmp_path, no_proxy="*") == "CN=client.plant.example"


def test_the_readmes_commands_run_as_written(tmp_path):
    assert re.search(
        r"default +valid +dns:meter-17\.plant\.example +ml-kem-768", run_page("README.md", tmp_path, [8443])
    )


def test_the_renewal_pages_commands_run_as_written(tmp_path, variables):
    assert "dns:meter-0042.plant.example" in run_page("docs/renewal.md", tmp_path, **variables)
    assert (tmp_path / "deployed.pem").read_bytes() == (
        tmp_path / "state/live/default/fullchain.pem"
    ).read_bytes()


def test_the_library_pages_examples_run_as_written(ca, tmp_path, variables):
    invited(tmp_path / "device", ca, "device.example").enroll(key_type="ml-kem-768")
    script = "".join(code_blocks("docs/library.md", "python"))
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, check=True)
    assert (tmp_path / "fullchain.pem").read_text().count("BEGIN CERTIFICATE") == 2


def test_the_reference_is_that_of_the_commands():
    assert reference.PAGE.read_text() == reference.page(), "run tools/reference.py"


def test_every_message_of_the_errors_page_is_one_of_ours():
    files = [
        path
        for name in ("agent", "authority", "firmware_shims", "hsm", "pkenroll")
        for path in (ROOT / name).rglob("*.py")
    ]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text())))
    texts = "\n".join(
        node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quoted = re.findall(r"(?m)^\| `([^`]+)` \|", (ROOT / "docs/errors.md").read_text())
    assert len(quoted) > 25
    assert [message for message in quoted if message not in texts] == []


def test_every_command_takes_json():
    lacking = [
        c.command_path for c in reference.commands() if not any("--json" in p.opts for p in c.command.params)
    ]
    assert lacking == []


def test_every_test_that_the_manual_names_exists():
    named = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    assert len(named) > 150
    assert named - set(re.findall(r"(?m)^def (test_\w+)", source_of_the_tests())) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_page_is_linked_and_its_links_lead_somewhere(page):
    assert page == PAGES[0] or f"({page.relative_to(ROOT)})" in PAGES[0].read_text()
    for file, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text(errors="replace"))
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
