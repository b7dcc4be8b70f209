import ast
from pathlib import Path

import pytest

import board_configs
from agent.boards import sources
from agent.boards.bundle import PARTS, modules
from tests.support.boards import bundle, run_script


@pytest.mark.parametrize(("thumb", "wanted"), [(False, "viper"), (True, "thumb")])
def test_a_bundle_takes_one_variant_of_a_kernel(tmp_path, monkeypatch, thumb, wanted):
    monkeypatch.setattr(sources, "ROOT", tmp_path)
    (tmp_path / "hsm").mkdir()
    for name, text in {"__init__": "from . import field", "field": "viper", "field_thumb": "thumb"}.items():
        (tmp_path / f"hsm/{name}.py").write_text(text)
    texts = sources.gather(["hsm"], thumb)
    assert texts == {Path("hsm/__init__.py"): "from . import field", Path("hsm/field.py"): wanted}


def test_all_that_is_imported_on_use_belongs_to_a_part():
    """A module that no part names would be missing on a board, and only the rare call would show it."""
    named = modules(board_configs.load("esp32"), frozenset(PARTS))
    named += modules(board_configs.load("pico-w"), frozenset(PARTS) - {"https"})
    assert [name for name in named if not sources.path_of(name)] == []
    texts = sources.gather(named)
    for path, text in texts.items():
        imports = [
            node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        needed = {
            sources.path_of(name) for node in imports for name in sources._imported(node, path.parent.parts)
        }
        assert needed - {None} <= set(texts), path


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
    assert "in __init__\nConfigError: nowhere has no settings" in traceback


def test_only_a_relayed_board_that_can_log_in_from_its_heap_holds_a_gap_for_that():
    def holds(board, *parts):
        return "agent.device.relayed_reserve" in modules(board_configs.load(board), frozenset(parts))

    assert holds("pico-w", "serial", "ec")
    assert holds("pico-2-w", "tcp", "ec")
    assert not holds("pico-w", "serial", "ml-kem", "attest")
    assert not holds("pico-w", "https", "ec")
    assert not holds("esp32", "serial", "ec")
    assert not holds("pico", "serial", "ec")
