"""How the packages import, and are imported. import-linter holds the layers."""

import graphlib
import subprocess
import sys

import grimp
import pytest

import agent.host
import pkenroll


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("agent", "authority", "firmware_shims", "hsm", "pkenroll", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 200


@pytest.mark.parametrize("theirs", ["agent.py", "hsm/__init__.py"])
def test_another_projects_package_that_hides_ours_is_named_and_not_run(tmp_path, theirs):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("raise SystemExit('it ran')")
    for arguments in (["-m", "pkenroll", "status"], ["-c", "from pkenroll import load_key"]):
        result = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode
        assert f"({tmp_path / theirs}) hides the one that pkenroll needs" in result.stderr.splitlines()[-1]


def test_pkenroll_exports_what_agent_host_does():
    assert pkenroll.__all__ == agent.host.__all__
    assert all(getattr(pkenroll, name) is getattr(agent.host, name) for name in pkenroll.__all__)
