"""The manual says what is so: its commands run, its links lead somewhere, and its tests exist."""

import ast
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, pkenroll
from tests.support.agent import invited
from tests.support.hosts import ca
from tests.support.manual import code_blocks, run_page
from tools import reference

__all__ = ["ca"]

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def variables(ca, tmp_path):
    invitation = pkenroll("ca", "invite", "--dir", ca.folder, "--allow", "dns:*.plant.example", "--json")
    (tmp_path / "invitation.json").write_text(invitation.stdout)
    return {"CA": ca.url, "ROOT": str(ca.root), "INVITATION": str(tmp_path / "invitation.json")}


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
    source = "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))
    named = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    assert len(named) > 150
    assert named - set(re.findall(r"(?m)^def (test_\w+)", source)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_page_is_linked_and_its_links_lead_somewhere(page):
    assert page == PAGES[0] or f"({page.relative_to(ROOT)})" in PAGES[0].read_text()
    for file, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text(errors="replace"))
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
