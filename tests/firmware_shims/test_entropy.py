import asyncio
import os
import sys
from types import SimpleNamespace

import pytest

from agent.device import Device
from agent.device.provisioning import attestation_key
from firmware_shims import entropy
from hsm.algorithms import algorithm
from hsm.board import BoardBackend
from hsm.errors import HsmError
from tests.support.boards import provision_relayed


@pytest.mark.parametrize("was_on", [False, True])
def test_an_esp32_makes_keys_with_its_radio_on_and_leaves_it_as_it_was(tmp_path, monkeypatch, was_on):
    radio, draws = [was_on], []
    station = SimpleNamespace(active=lambda *on: radio.extend(on) or radio[-1])
    monkeypatch.setitem(sys.modules, "network", SimpleNamespace(WLAN=lambda _: station))
    monkeypatch.setattr(entropy, "sys", SimpleNamespace(platform="esp32"))
    monkeypatch.setattr(
        entropy, "os", SimpleNamespace(urandom=lambda n: draws.append(radio[-1]) or os.urandom(n))
    )
    state = provision_relayed(tmp_path)
    attestation_key(state)
    asyncio.run(Device(state).holder.begin("pk-01"))
    assert (draws, radio[-1]) == ([True] * 4, was_on)


@pytest.mark.parametrize("step", ["WLAN", "active"])
@pytest.mark.parametrize(
    "error", [OSError("WiFi Out of Memory"), RuntimeError("Wifi Unknown Error 0x0101"), MemoryError()]
)
def test_a_radio_that_cannot_start_is_named_as_the_cause(monkeypatch, step, error):
    def fail(*arguments):
        if arguments:
            raise error

    wlan = fail if step == "WLAN" else lambda _: SimpleNamespace(active=fail)
    monkeypatch.setitem(sys.modules, "network", SimpleNamespace(WLAN=wlan))
    monkeypatch.setattr(entropy, "sys", SimpleNamespace(platform="esp32"))
    with pytest.raises(
        HsmError, match=f"no key was made: Wi-Fi cannot start .{type(error).__name__}: {error}"
    ):
        BoardBackend(entropy.key_material).generate(algorithm("p256"))
