"""Which tests are slow, and what no test may leave behind in its process."""

import logging
from fnmatch import fnmatch

import pytest

from tests.support import ROOT

# `make test` starts these first, so that no worker is left with one at the end.
SLOWEST = """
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
# `make check` leaves out those, and these.
_ALSO_SLOW = """
    agent/boards/test_build.py agent/boards/test_advice.py agent/boards/test_manual.py
    agent/boards/test_linker.py agent/device/test_startup.py agent/gateway/test_enrollment.py
    agent/gateway/test_sleep.py agent/gateway/test_two_keys.py agent/gateway/test_accounts.py
    agent/gateway/test_bad_keys.py agent/gateway/transport/* agent/host/email/*
    agent/host/test_client_checks.py agent/host/test_recovery.py
    agent/host/test_start_dates.py agent/host/test_ca_habits.py authority/admin/* authority/storage/*
    authority/acme/test_email.py authority/acme/test_names.py authority/acme/test_dialects.py
    authority/acme/test_attested_orders.py authority/acme/test_clock_jumps.py authority/validation/*
    authority/attestation/test_factory.py authority/server/* examples/* fuzz/* hsm/board/*
    firmware_shims/test_bundles.py pkenroll/cli/test_encryption.py pkenroll/cli/test_demo.py
""".split()  # noqa: SIM905
SLOW = SLOWEST + _ALSO_SLOW


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    files = {item.path for item in items}
    ranks = {file: _rank(file) for file in files}
    for item in items:
        if ranks[item.path] < len(SLOW):
            item.add_marker("slow")
    items.sort(key=lambda item: min(ranks[item.path], len(SLOWEST)))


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
