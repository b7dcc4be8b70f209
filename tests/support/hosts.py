"""Fixtures for tests of the host agent: one CA for a module, and a fresh name and state for each test."""

import itertools

import pytest

from tests.support.agent import invited
from tests.support.ca import Ca

_NUMBERS = itertools.count()


@pytest.fixture(scope="module")
def ca(tmp_path_factory):
    with Ca(tmp_path_factory.mktemp("ca")) as running:
        yield running


@pytest.fixture
def name():
    return f"meter-{next(_NUMBERS)}.plant.example"


@pytest.fixture
def agent(tmp_path, ca, name):
    return invited(tmp_path / "state", ca, name)
