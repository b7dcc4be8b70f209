"""A fleet with devices in each state, made by real orders while the CA's clock moves on."""

import base64
import http.client
import os
import shutil
import tempfile
import time
from contextlib import contextmanager
from unittest import mock

from authority.admin import operations
from authority.admin.fleet import retirement
from authority.pki.identifiers import parse_id
from tests.support import free_port, missing, program
from tests.support.ca import Ca
from tests.support.ca_client import Key, Response, member

DAY = 86400
# Of a 90-day certificate, the renewal window closes on day 63.
AGES = {"expired": (100, 93), "overdue": (84, 72, 65), "current": [3 + n * n * 7 % 58 for n in range(30)]}
COUNTS = {"revoked": 1, "expired": 2, "overdue": 3, "blocked": 4, "current": 30, "retired": 1}
KINDS = ("pump", "meter", "valve")


class Clock:
    """The real time, less `days_ago`."""

    days_ago = 0

    def __call__(self):
        return time.time() - self.days_ago * DAY


class Fleet(Ca):
    """A CA that serves the page and the metrics. It was made 200 days ago."""

    def __init__(self, folder, page="", settings="", **options):
        self.page_port, self.metrics_port = free_port(), free_port()
        self.page = f"http://127.0.0.1:{self.page_port}"
        settings = f'metrics = "127.0.0.1:{self.metrics_port}"\n{settings}\n'
        settings += f'[page]\nlisten = "127.0.0.1:{self.page_port}"\n{page}'
        clock = Clock()
        clock.days_ago = 200
        super().__init__(folder, settings, clock=clock, **options)
        self.names = {}

    def get(self, path="/", method="GET", password=None, context=None, port=None, **headers):
        if password is not None:
            headers["Authorization"] = "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()
        address = "127.0.0.1", port or self.page_port
        connection = (
            http.client.HTTPSConnection(*address, context=context)
            if context
            else http.client.HTTPConnection(*address)
        )
        try:
            connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
            reply = connection.getresponse()
            return Response(reply.status, reply.headers, reply.read())
        finally:
            connection.close()

    def populate(self, ages=AGES):
        """`names` then has each state's identifiers."""
        self.client = member(self, "dns:*.plant.example", "permanent-identifier:*")
        ages = ages | {"revoked": [20], "blocked": [40] * 4, "retired": [150]}
        kem = Key("ml-kem-768")
        plan = sorted(((age, state) for state, each in ages.items() for age in each), reverse=True)
        for number, (age, state) in enumerate(plan):
            self.clock.days_ago = age
            name = f"dns:{KINDS[number % 3]}-{number * 37 % 997:03}.plant.example"
            self.client.enroll(name)
            if number % 7 == 2 and state != "revoked" and state != "blocked":
                self.client.enroll(name, key=kem)
            self.names.setdefault(state, []).append(name)
        self.clock.days_ago = 0
        with self.open() as ca:
            operations.revoke_identifier(ca, parse_id(self.names["revoked"][0]))
            retirement.retire(ca, map(parse_id, self.names["retired"]))
            for name in self.names["blocked"]:
                operations.block(ca, parse_id(name))
        return self


@contextmanager
def chromium():
    """Headless, and with nothing of its own to fetch."""
    try:
        from selenium import webdriver
    except ImportError:
        missing("selenium")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or missing("chromium")
    with tempfile.TemporaryDirectory() as profile, mock.patch.dict(os.environ, SE_OFFLINE="true"):
        for flag in (
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
            *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
            *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
            f"--user-data-dir={profile}",
            *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
        ):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as browser:
            yield browser


def resize(browser, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
