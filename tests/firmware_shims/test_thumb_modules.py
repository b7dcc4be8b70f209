"""The modules that tools/assemble_thumb.py generates."""

import ast
import runpy

import pytest

from tests.support import ROOT, cortex_m, program

EXAMPLE = """\
/* An example. */
    constant STEP, 3 * 1000
    table NUMBERS
    .word 5, 0x01020304

    routine weigh, numbers, index
    push {lr}
    lsls r1, #2
    ldr r0, [r0, r1]
    bl 1f
    pop {pc}
1:  load_constant r4, STEP
    adds r0, r4
    bx lr
    .space 3000  @ further than a plain branch reaches
    end
"""


@pytest.fixture(scope="module")
def tool():
    program("arm-none-eabi-as")
    return runpy.run_path(ROOT / "tools/assemble_thumb.py")


def test_the_generated_modules_are_what_their_sources_assemble_to(tool):
    present = {path: path.read_text() for path in ROOT.glob("firmware_shims/*/*_thumb.py")}
    assert tool["modules"]() == present, "run: python tools/assemble_thumb.py"


def test_each_routine_takes_as_many_arguments_as_the_viper_function_that_it_replaces():
    def arities(path):
        functions = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.FunctionDef)]
        return {node.name: len(node.args.args) for node in functions if not node.name.startswith("_")}

    for path in ROOT.glob("firmware_shims/*/*_thumb.py"):
        assert arities(path).items() <= arities(path.with_stem(path.stem.removesuffix("_thumb"))).items()


def test_a_routine_a_table_and_a_constant_work_on_the_core(tool, tmp_path):
    (tmp_path / "example.S").write_text(EXAMPLE)
    script = tool["module"](tmp_path / "example.S")
    script += "report((STEP, weigh(NUMBERS, 0), weigh(NUMBERS, 1)))"
    assert cortex_m.run(script) == [(3000, 3005, 0x01020304 + 3000)]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("ldr r0, =0x12345678", "depends on its alignment"),
        ("adr r0, 2f; .p2align 2; 2:", "depends on its alignment"),
        ("bl elsewhere", "needs the address of elsewhere"),
        ("umull r0, r1, r2, r3", "does not support"),
    ],
)
def test_code_that_some_board_could_not_run_is_refused(tool, tmp_path, line, reason):
    (tmp_path / "example.S").write_text(f"/* Wrong. */\nroutine wrong\n{line}\nend\n")
    with pytest.raises(ValueError, match=reason):
        tool["module"](tmp_path / "example.S")
