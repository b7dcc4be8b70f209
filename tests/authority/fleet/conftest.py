import json

import pytest
from click.testing import CliRunner

from pkenroll.cli.ca.group import ca as group
from tests.support.ca_fleet import Fleet


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, new_database):
    """Shared by a module's tests, which leave its states as they are."""
    with Fleet(tmp_path_factory.mktemp("fleet"), database=new_database()) as running:
        yield running.populate()


@pytest.fixture
def empty(tmp_path_factory, new_database):
    with Fleet(tmp_path_factory.mktemp("empty"), database=new_database()) as running:
        running.clock.days_ago = 0
        yield running


@pytest.fixture
def command():
    """Runs `pkenroll ca` in this process. With --json, returns the document."""

    def run(ca, *arguments, status=0):
        result = CliRunner().invoke(
            group,
            [*map(str, arguments), "--dir", str(ca.folder)],
            standalone_mode=False,
            catch_exceptions=False,
        )
        assert (result.return_value or 0) == status, result.output
        return json.loads(result.stdout) if "--json" in arguments else result

    return run


@pytest.fixture
def device(command):
    return lambda ca, name: command(ca, "devices", name, "--json")["devices"][0]
