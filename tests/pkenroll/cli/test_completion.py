import subprocess
from pathlib import Path

from tests.support import program


def test_bash_completes_an_option():
    script = """eval "$(pkenroll completion bash)"
        COMP_WORDS=(pkenroll enroll --key-t) COMP_CWORD=2
        _pkenroll_completion pkenroll; echo "${COMPREPLY[@]}" """
    environment = {"PATH": f"{Path(program('pkenroll')).parent}:/usr/bin:/bin"}
    result = subprocess.run(
        ["bash", "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert result.stdout == "--key-type\n"
