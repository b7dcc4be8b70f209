import csv
import re

import pytest

from tests.support.manual import run_page


@pytest.mark.slow
def test_the_guide_works_as_written(tmp_path):
    output = run_page("docs/fleet.md", tmp_path, [8443, 8444, 9464])
    assert re.search(r"dns:pump\.plant\.example +revoked", output)
    with (tmp_path / "fleet.csv").open() as file:
        assert [row["state"] for row in csv.DictReader(file)] == ["current"] * 3
    assert (tmp_path / "ca" / "page-password").stat().st_mode & 0o777 == 0o600
