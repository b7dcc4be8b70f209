"""Ten simulated years of the renewal service, against our CA."""

import asyncio
import os
import time

import pytest

from agent.core.errors import TryLater
from agent.host import service
from agent.host.account import accounts
from agent.host.transport.https import Https
from tests.support.agent import assert_pair_matches, invited
from tests.support.ca import start_ca

__all__ = ["start_ca"]

HOUR, DAY, YEAR = 3600, 86400, 365 * 86400
# Each year: a week without the CA, timed by the year to fall all over the 30-day cycle.
OUTAGES = [(year * YEAR + (40 + 3 * year) * DAY, 7 * DAY) for year in range(10)]
# (from, for, the error of the device's clock)
JUMPS = [
    (1 * YEAR + 150 * DAY, 60 * DAY, -20 * DAY),
    (2 * YEAR + 150 * DAY, 60 * DAY, 20 * DAY),
    (3 * YEAR + 150 * DAY, 5 * DAY, -56 * YEAR),
    (4 * YEAR + 150 * DAY, 45 * DAY, 30 * YEAR),
    (7 * YEAR + 150 * DAY, 90 * DAY, -3 * HOUR),
]
POWER_OFF = (5 * YEAR + 100 * DAY, 183 * DAY)
TLS_TOLERANCE = 30 * DAY  # a clock further out than this cannot verify the CA


class PowerOff(BaseException):
    pass


class World:
    """The device's clock. Sleeping moves true time on, and checks the device."""

    def __init__(self):
        self.start, self.elapsed, self.until = int(time.time()), 0, 0
        self.cut_off_at, self.lapses, self.sizes, self.agent = 0, [], [], None

    def true_time(self):
        return self.start + self.elapsed

    def error(self):
        return sum(error for start, length, error in JUMPS if start <= self.elapsed < start + length)

    def now(self):
        return self.true_time() + self.error()

    def reachable(self):
        down = any(start <= self.elapsed < start + length for start, length in OUTAGES)
        return not down and abs(self.error()) <= TLS_TOLERANCE

    async def sleep(self, seconds):
        if not self.reachable():
            self.cut_off_at = self.elapsed
        self.elapsed += int(seconds)
        if self.agent.store.live().certificate().not_after < self.true_time():
            self.lapses.append(self.elapsed - self.cut_off_at)
        if self.elapsed // YEAR > len(self.sizes):
            files = [path for path in self.agent.state.root.rglob("*") if path.is_file()]
            self.sizes.append((len(files), sum(path.stat().st_size for path in files)))
        if self.elapsed >= self.until:
            raise PowerOff


def test_a_host_stays_enrolled_for_ten_years(start_ca, tmp_path, monkeypatch):
    world, shared = World(), {}

    class Network(Https):
        """One connection for the ten years, which saves the test thousands of handshakes."""

        def __init__(self, roots):
            self._real = shared.get("https") or shared.setdefault("https", Https(roots))

        async def request(self, method, url, body=None):
            if not world.reachable():
                raise TryLater("cannot reach the CA")
            response = await self._real.request(method, url, body)
            if b"suggestedWindow" in response.body:
                response.headers["retry-after"] = str(
                    DAY
                )  # a quarter of the requests, to keep the test short
            return response

        def close(self):
            pass

    monkeypatch.setattr(accounts, "Https", Network)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(
        service, "LONGEST_SLEEP", DAY
    )  # wakes that find nothing to do would only slow the test
    ca = start_ca('lifetime = "30d"', clock=world.true_time)
    agent = world.agent = invited(tmp_path, ca, "meter.plant.example", world, key_type="ml-kem-768")
    agent.enroll()
    for world.until in (POWER_OFF[0], 10 * YEAR):
        with pytest.raises(PowerOff):
            asyncio.run(service.serve(agent.state, world))
        if world.until == POWER_OFF[0]:
            world.cut_off_at = world.elapsed = sum(POWER_OFF)
    shared["https"].close()

    assert agent.health().state == "valid"
    assert_pair_matches(agent.store.link)
    # Expired only while cut off from the CA, and for one back-off after.
    assert 0 < max(world.lapses) <= 12 * HOUR
    assert 150 <= len(ca.certificates()) <= 195
    assert len({count for count, _ in world.sizes}) == 1
    assert max(size for _, size in world.sizes) - world.sizes[0][1] < 200
    print(f"{len(ca.certificates())} certificates; state {world.sizes[0]} then {world.sizes[-1]}")
