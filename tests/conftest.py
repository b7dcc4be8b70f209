"""Which tests are slow, and what no test may leave behind in its process."""

import logging
from fnmatch import fnmatch

import pytest

from tests.support import ROOT

# `make check` leaves these out. `make test` starts them first, so that no worker is left with one at the end.
SLOW = """
    interop/test_pico_* agent/device/test_mutual_tls_on_a_pico.py
    agent/host/test_matrix.py agent/boards/test_flash.py interop/* faults/* authority/test_model.py
    authority/pki/test_roots.py authority/pki/test_subordinate.py agent/device/test_sleep.py
    agent/device/test_standalone.py authority/server/test_races.py authority/server/test_replicas.py
    authority/fleet/* firmware_shims/mlkem/* firmware_shims/p256/* authority/attestation/test_refusals.py
    authority/acme/test_pk01.py authority/acme/test_lifecycle.py agent/host/test_enrollment.py
    agent/host/test_lifecycle.py agent/host/account/* agent/gateway/test_untrusted.py
    agent/gateway/test_crowds.py agent/gateway/test_floods.py agent/gateway/test_linux_device.py
    agent/gateway/test_command.py agent/simulator/* pkenroll/cli/test_host_commands.py
    hsm/test_contract.py test_install.py
""".split()  # noqa: SIM905


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    files = {item.path for item in items}
    ranks = {file: _rank(file) for file in files}
    for item in items:
        if ranks[item.path] < len(SLOW):
            item.add_marker("slow")
    items.sort(key=lambda item: ranks[item.path])


def _rank(file):
    name = file.relative_to(ROOT / "tests").as_posix()
    return next((at for at, pattern in enumerate(SLOW) if fnmatch(name, pattern)), len(SLOW))


@pytest.fixture(autouse=True)
def _restore_logging():
    """A command that runs in this process sets up logging to a stream that ends with its test."""
    loggers = [logging.getLogger(name) for name in ("pkenroll", "hsm")]
    before = [(logger.handlers[:], logger.level, logger.propagate) for logger in loggers]
    yield
    for logger, (handlers, level, propagate) in zip(loggers, before, strict=True):
        logger.handlers[:], logger.propagate = handlers, propagate
        logger.setLevel(level)
