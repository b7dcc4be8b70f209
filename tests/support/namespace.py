"""Running a test in a network namespace of its own, where only loopback exists and port 80 is free."""

import functools
import os
import subprocess
import sys

from tests.support import ROOT, missing, program

_INSIDE = "PKENROLL_TEST_NAMESPACE"


def own_network(test):
    """The decorated test is run by a second pytest, inside the namespace."""

    @functools.wraps(test)
    def outside(**_):
        enter = [program("unshare"), "--map-root-user", "--net", "sh", "-c"]
        enter += [f'{program("ip")} link set lo up && exec "$@"', "sh"]
        if subprocess.run([*enter, "true"], capture_output=True).returncode:
            missing("the right to make a network namespace")
        node = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0]
        kept = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy") and "PYTEST" not in k}
        command = [*enter, sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", node]
        result = subprocess.run(command, cwd=ROOT, env=kept | {_INSIDE: "1"}, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        if "1 passed" not in result.stdout:
            missing(f"a component of {node}")

    return test if os.environ.get(_INSIDE) else outside
