import ast
import textwrap
from pathlib import Path

import pytest

from agent.boards import sources
from tests.support.boards import bundle, run_script

CHOICE = """
    try:
        from .{} import (
            add,
        )
    except ImportError:  # the other one
        from .{} import add
    last = 1
"""


@pytest.mark.parametrize("order", [("field", "field_thumb"), ("field_thumb", "field")])
@pytest.mark.parametrize(("thumb", "wanted"), [(False, "field"), (True, "field_thumb")])
def test_a_bundle_takes_one_variant_of_a_kernel(tmp_path, monkeypatch, order, thumb, wanted):
    monkeypatch.setattr(sources, "ROOT", tmp_path)
    package = tmp_path / "hsm"
    package.mkdir()
    (package / "__init__.py").write_text(textwrap.dedent(CHOICE).format(*order))
    for name in order:
        (package / f"{name}.py").write_text("add = 0")
    texts = sources.gather(["hsm"], thumb)
    assert sorted(path.stem for path in texts) == ["__init__", wanted]
    tree = ast.parse(texts[Path("hsm/__init__.py")])
    assert [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)] == [wanted]
    assert tree.body[-1].lineno == 8


def test_a_traceback_from_a_bundle_has_the_names_of_the_source(tmp_path):
    script = """
        import io, sys
        from agent.device import Device
        try:
            Device("nowhere")
        except Exception as error:
            text = io.StringIO()
            sys.print_exception(error, text)
            report(text.getvalue())
    """
    [traceback] = run_script(tmp_path, bundle(), script)
    assert 'File "agent/device/device.py"' in traceback
    assert "in __init__\nConfigError: nowhere has no settings" in traceback
