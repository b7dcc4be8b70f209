"""The power fails, or the disk fills, at every write of an enrollment and of a renewal on the host."""

import itertools

import pytest

from tests.support.agent import assert_pair_matches, invited
from tests.support.disk import Disk, PowerCut
from tests.support.hosts import ca, name

__all__ = ["ca", "name"]


@pytest.mark.parametrize("fault", ["torn write", "unsynced writes lost", "full disk"])
@pytest.mark.parametrize("work", ["enrollment", "renewal"])
def test_the_live_pair_matches_after_every_cut_and_the_next_run_finishes(
    ca, tmp_path, name, caplog, work, fault
):
    for point in itertools.count(1):
        root = tmp_path / str(point)
        root.mkdir()
        agent = invited(root / "state", ca, f"p{point}.{name}", key_type="ml-kem-768")
        if work == "renewal":
            agent.enroll()
            agent.renew(force=True)  # so that this renewal also removes an old pair
        before, disk = agent.live_files(), Disk(root, point, OSError if fault == "full disk" else PowerCut)
        with disk.failing():
            agent.enroll() if work == "enrollment" else agent.renew(force=True)
        if fault == "unsynced writes lost":
            disk.lose_what_was_not_synced()
        if before or agent.store.link.exists():
            assert_pair_matches(agent.store.link)
        if not disk.failed:
            assert agent.live_files() not in ({}, before)
            break
        agent.enroll() if work == "enrollment" else agent.renew(force=True)
        assert_pair_matches(agent.store.link)
        assert agent.live_files() != before
        assert agent.health().state == "valid"
        assert "account key is lost" not in caplog.text
    print(f"{work}, {fault}: {point - 1} cut points")
    assert point > 20
