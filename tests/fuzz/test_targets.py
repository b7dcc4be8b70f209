"""The fuzzer's checks, on seeded damage to its starting inputs."""

import random

import pytest

from tests.agent.core.test_parsers import mutated
from tests.fuzz.file_targets import FILE_TARGETS
from tests.fuzz.peer_targets import PEER_TARGETS
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_each_parser_holds_its_properties(name):
    rng, (check, seeds) = random.Random(name), TARGETS[name]
    count = 500 if name in FILE_TARGETS | PEER_TARGETS else 2000
    for data in [*seeds, *(mutated(rng, rng.choice(seeds)) for _ in range(count))]:
        assert check(data) is None
