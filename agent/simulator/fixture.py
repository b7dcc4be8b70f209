"""The simulator as a pytest fixture. In conftest.py: `pytest_plugins = ["agent.simulator.fixture"]`."""

from collections.abc import Iterator

import pytest

from .simulation import Simulation

__all__ = ["simulation"]


@pytest.fixture
def simulation(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Simulation]:
    """A running CA and gateway of this test's own. Add devices with `simulation.add_device()`."""
    with Simulation(tmp_path_factory.mktemp("simulation")) as running:
        yield running
