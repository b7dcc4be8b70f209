"""Power cuts and a full disk, on MicroPython's own littlefs and FAT. The work is in board_power_cuts.py."""

from pathlib import Path

import pytest

from tests.support.boards import run_script, source, standalone_for
from tests.support.ca import Ca

HARNESS = Path(__file__).with_name("board_power_cuts.py").read_text()


@pytest.fixture
def run(tmp_path):
    with Ca(tmp_path / "ca") as ca:

        def call(function, kind, size, *more, keys="ml-kem-768"):
            data = (kind, size, standalone_for(ca, keys), *more)
            return run_script(tmp_path, source(), f"{HARNESS}\nreport({function}(*data))", data, "8M")[0]

        yield call


@pytest.mark.parametrize(("kind", "size"), [("littlefs", 4096), ("fat", 4096), ("fat", 512)])
def test_after_a_cut_at_any_write_the_pair_matches_and_the_next_run_finishes(run, kind, size):
    rounds, states = run("cut_everywhere", kind, size, 3)
    print(f"{kind}/{size}: {sum(map(sum, rounds))} cut points; {states} states were finished at the CA")
    assert all(kept_old > 10 and got_new > 0 for kept_old, got_new in rounds)


@pytest.mark.parametrize("kind", ["littlefs", "fat"])
def test_after_a_cut_at_any_write_each_of_two_pairs_is_whole(run, kind):
    rounds, _ = run("cut_everywhere", kind, 4096, 2, keys=("p256", "ml-kem-768"))
    print(f"{kind}: {sum(map(sum, rounds)) // 2} cut points")
    assert all(kept_old > 10 and got_new > 10 for kept_old, got_new in rounds)


@pytest.mark.parametrize(
    ("kind", "padding", "fails"),
    [("littlefs", 0, [False, True]), ("fat", 0, [False, False]), ("fat", 24_000, [True, True])],
)
def test_on_a_full_disk_the_pair_matches_and_the_next_run_finishes(run, kind, padding, fails):
    """On FAT the space is set aside for good, and on littlefs for the first enrollment."""
    rounds = run("fill_up", kind, 4096, padding)
    assert [(failed[0], failed[-1]) for failed in rounds] == [(each, False) for each in fails]
