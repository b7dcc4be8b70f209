"""The metric of how many devices are in each state."""

import logging
import threading
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from hsm import HsmError

from ..admin.fleet.states import Census
from ..context import Authority
from ..errors import AuthorityError
from ..storage import audit


class DeviceCounts(Collector):
    def __init__(self, ca: Authority) -> None:
        self._ca = ca
        self._lock = threading.Lock()  # scrapes take one of the database's connections between them

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Without the database the series are absent, and the other metrics still come."""
        gauge = GaugeMetricFamily("pkenroll_ca_devices", "Devices in each state", labels=["state"])
        try:
            with self._lock, self._ca.database.reading() as connection:
                for state, count in Census(self._ca, connection).counts().items():
                    gauge.add_metric([state], count)
        except (AuthorityError, HsmError) as error:
            audit.emit("unavailable", logging.ERROR, reason=str(error))
        yield gauge
