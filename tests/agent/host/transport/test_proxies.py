"""The proxy variables mean to the agent what they mean to curl."""

import os
import subprocess

import pytest
from urllib3.util import parse_url

from agent.core.errors import ConfigError
from agent.host.transport.proxies import proxies_for
from tests.support import free_port, program

PROXY = f"127.0.0.1:{free_port()}"
ORIGIN_PORT = free_port()


@pytest.fixture
def environment(monkeypatch):
    for variable in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(variable)
    return lambda **values: [monkeypatch.setenv(name, value) for name, value in values.items()]


def curl_uses_the_proxy(host):
    """Nothing listens, and every name leads to loopback: the error says which port it tried."""
    command = [
        program("curl"),
        "-q",
        "-sS",
        "--resolve",
        f"*:{ORIGIN_PORT}:127.0.0.1",
        f"https://{host}:{ORIGIN_PORT}/",
    ]
    error = subprocess.run(command, capture_output=True, text=True).stderr
    assert "Failed to connect" in error
    return f"port {ORIGIN_PORT}" not in error


@pytest.mark.parametrize(
    ("host", "variables"),
    [
        ("ca.test", {"https_proxy": PROXY}),
        ("ca.test", {"ALL_PROXY": f"http://{PROXY}/"}),
        ("ca.test", {"all_proxy": f"HTTP://{PROXY}"}),
        ("ca.test", {"https_proxy": "", "HTTPS_PROXY": PROXY}),
        ("ca.test", {"http_proxy": PROXY}),
        *[
            ("a.ca.test", {"HTTPS_PROXY": PROXY, "NO_PROXY": listed})
            for listed in (
                "*",
                "ca.test",
                ".ca.test",
                "CA.test.",
                "x, a.ca.test ,y",
                "x ca.test",
                "a.test",
                "ca",
            )
        ],
        ("aca.test", {"HTTPS_PROXY": PROXY, "NO_PROXY": "ca.test"}),
        ("ca.test", {"HTTPS_PROXY": PROXY, "no_proxy": "x", "NO_PROXY": "ca.test"}),
        ("ca.test", {"HTTPS_PROXY": PROXY, "no_proxy": "", "NO_PROXY": "ca.test"}),
        *[
            ("127.0.0.1", {"HTTPS_PROXY": PROXY, "NO_PROXY": listed})
            for listed in ("127.0.0.0/8", "127.0.0.2/32", "127.0.0.1", "0.0.1")
        ],
        ("[::1]", {"HTTPS_PROXY": PROXY, "NO_PROXY": "::1"}),
    ],
    ids=lambda value: str(value).replace(PROXY, "PROXY"),
)
def test_a_proxy_is_used_exactly_when_curl_uses_it(environment, host, variables):
    environment(**variables)
    found = proxies_for(parse_url(f"https://{host}:{ORIGIN_PORT}/"))
    assert [proxy.netloc for proxy in found] == ([PROXY] if curl_uses_the_proxy(host) else [])


@pytest.mark.parametrize("listed", ["ca.test:8443", "*.test"])
def test_forms_that_other_programs_read_exempt_a_host_too(environment, listed):
    environment(HTTPS_PROXY=PROXY, NO_PROXY=listed)
    assert proxies_for(parse_url("https://ca.test:8443/")) == []


def test_a_proxy_without_a_port_is_tried_at_curls_and_then_at_80(environment):
    environment(HTTPS_PROXY="proxy.test")
    assert [proxy.port for proxy in proxies_for(parse_url("https://ca.test/"))] == [1080, 80]


def test_a_socks_proxy_is_named_and_its_password_is_not(environment, caplog):
    environment(ALL_PROXY="socks5h://user:secret@proxy.test")
    assert proxies_for(parse_url("https://ca.test/")) == []
    assert "ALL_PROXY names a SOCKS proxy" in caplog.text
    environment(https_proxy="socks5://user:secret@proxy.test")
    with pytest.raises(ConfigError, match="https_proxy is not") as error:
        proxies_for(parse_url("https://ca.test/"))
    assert "secret" not in str(error.value) + caplog.text
