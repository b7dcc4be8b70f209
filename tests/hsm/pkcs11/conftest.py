from contextlib import ExitStack, closing

import pkcs11
import pytest

from hsm.backends import open_backend
from hsm.pkcs11 import pin
from tests.support.tokens import nss, softhsm  # noqa: F401


@pytest.fixture(params=["softhsm", "nss"])
def token(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def start(tmp_path):
    """Opens a back end, by default with this test's state folder."""
    with ExitStack() as stack:
        yield lambda uri, state=tmp_path: stack.enter_context(closing(open_backend(uri, state)))
    pin._rejected_here.clear()


class Altered:
    """A module, slot or token that behaves as the real one, but for what `changes` replaces."""

    def __init__(self, real, changes):
        self._real = real
        self._changes = changes

    def __getattr__(self, name):
        value = getattr(self._real, name)
        if name == "get_slots":
            return lambda **options: [Altered(slot, self._changes) for slot in value(**options)]
        if name == "get_token":
            return lambda **options: Altered(value(**options), self._changes)
        return self._changes[name](value) if name in self._changes else value


@pytest.fixture
def faults(monkeypatch):
    """{attribute of a slot or token: function from its real value to the one that back ends see}."""
    changes, load = {}, pkcs11.lib
    monkeypatch.setattr(pkcs11, "lib", lambda path: Altered(load(path), changes))
    return changes
