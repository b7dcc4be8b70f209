"""What a running gateway says about itself, its ports and its devices."""

from collections.abc import Iterator
from dataclasses import asdict

from agent.host.health import timestamp

from .account.ca_client import CaClient
from .status_socket import Entry
from .supervision.retry_state import DeviceState, DeviceStates, RetryState
from .transport.serial_ports import SerialService
from .transport.tcp import TcpService


class GatewayStatus:
    def __init__(
        self,
        ca: CaClient,
        address: str | None,
        network: TcpService | None,
        ports: SerialService,
        devices: DeviceStates,
    ) -> None:
        self._ca = ca
        self._address = address
        self._network = network
        self._ports = ports
        self._devices = devices
        self._started = ca.session.clock.now()

    def entries(self) -> Iterator[Entry]:
        """The gateway, and then each device that is connected, sleeps, or left while it was failing."""
        absent = [
            state
            for state in self._devices.absent.values()
            if state.sleeps or any(retry.failures or retry.interruptions for retry in state.keys)
        ]
        states = [*absent, *self._devices.present.values()]
        on_line = {state.line: state for state in states}
        ports = []
        for status in self._ports.statuses():
            state = on_line.get(status.port) if status.state in ("connected", "asleep") else None
            ports.append({**asdict(status), "device": state.identity.serial if state else None})
            if state and state.return_at is not None:
                ports[-1]["state"] = "asleep"
        yield {
            "ca": self._ca.settings.order.ca,
            "started": timestamp(self._started),
            "listen": self._address,
            "unauthenticated": self._network.unauthenticated if self._network else 0,
            "ports": ports,
        }
        yield from map(_device, states)


def _device(state: DeviceState) -> Entry:
    is_asleep = state.return_at is not None
    return {
        "device": state.identity.serial,
        "identifiers": state.identity.identifiers,
        "line": state.line,
        "state": "asleep" if is_asleep else "connected" if state.channel else "disconnected",
        "return_at": timestamp(state.return_at),
        "reported": state.error or None,
        "certificates": [_certificate(retry) for retry in state.keys],
    }


def _certificate(retry: RetryState) -> Entry:
    live, is_held_back = retry.live, any(timer is not retry.next_look for timer in retry.timers())
    return {
        "key_type": retry.key.key_type,
        "certificate_serial": live.serial.hex() if live else None,
        "not_after": timestamp(live.not_after) if live else None,
        "next_renewal": timestamp(retry.renew_at),
        "failures": retry.failures,
        "interruptions": retry.interruptions,
        "last_error": retry.error,
        "retry_in": retry.remaining() if is_held_back else None,
    }
