"""Who can read the page, and where."""

import random
import ssl
from types import SimpleNamespace

import pytest

from authority import settings
from authority.acme import rate_limits
from authority.errors import Problem, Unavailable, UsageError
from authority.server.fleet_page import access, listener, views
from authority.storage.database import Database
from hsm.errors import BadInput
from tests.support.ca_client import Client
from tests.support.ca_fleet import Fleet
from tests.support.servers import nginx

pytestmark = pytest.mark.slow

PASSWORD = "correct horse: bättery staple"
WITH_PASSWORD = 'password_file = "password"\n'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("ca")) as ca:
        yield ca


def guarded(folder, page=WITH_PASSWORD, password=PASSWORD, **options):
    ca = Fleet(folder, page, **options)
    (folder / "password").write_text(f"{password}\n")
    return ca


def test_the_page_and_acme_never_share_a_port(served):
    client = Client(served.url, served.root)
    for path in ("/", "/style.css", "/device?id=a.example"):
        host = {"Host": f"127.0.0.1:{served.page_port}"}
        client.http("GET", served.url.replace("/directory", path), headers=host).refused(
            "malformed", status=404
        )
    assert [served.get(path).status for path in ("/", "/directory", "/new-nonce")] == [200, 404, 404]


def test_the_ca_will_not_start_with_the_page_on_its_own_port(tmp_path):
    ca = Fleet(tmp_path)
    ca.port = ca.page_port
    with pytest.raises(UsageError, match=r"Give page\.listen a port of its own"):
        ca.start()


def test_without_the_section_there_is_no_page_and_with_it_the_page_is_on_loopback(tmp_path):
    file = tmp_path / "authority.toml"
    file.write_text(f'hosts = ["ca.example"]\n{settings.TEMPLATE}')
    assert settings.read(tmp_path).page is None
    file.write_text('hosts = ["ca.example"]\n[page]\n')
    assert settings.read(tmp_path).page == settings.Page(("127.0.0.1", 8444), None, ())
    file.write_text('hosts = ["ca.example"]\n[page]\nhosts = ["*.example"]')
    with pytest.raises(BadInput, match=r"page\.hosts is wrong"):
        settings.read(tmp_path)


def test_it_answers_only_under_its_own_names(served):
    for host in ("localhost:9000", "LOCALHOST.", "[::1]:8444", "127.0.0.1"):
        assert served.get(Host=host).status == 200
    for host in ("other.example", "localhost.other.example", "localhost@other.example", "localhost:1:1", ""):
        assert [served.get(path, Host=host).status for path in ("/", "/style.css")] == [421, 421]


def test_it_is_read_only_and_forbids_scripts(served):
    assert [served.get(method=method).status for method in ("POST", "PUT", "DELETE", "HEAD")] == [405] * 3 + [
        200
    ]
    policy = served.get().headers["Content-Security-Policy"]
    assert ("default-src 'none'" in policy, "script-src" in policy) == (True, False)


def test_a_proxy_cannot_publish_a_page_that_has_no_password(served):
    assert served.get(X_Forwarded_For="192.0.2.1").status == 403


def test_nor_can_nginx_with_its_defaults_which_add_no_header(served, tmp_path):
    with nginx(tmp_path, location=f"proxy_pass {served.page};") as proxy:
        trusting = ssl.create_default_context(cafile=proxy.root)
        assert served.get(context=trusting, port=proxy.port).status == 403


@pytest.mark.parametrize(
    ("address", "page", "top", "message"),
    [
        ("0.0.0.0", "", "", "needs a password on 0.0.0.0"),
        ("::", "", "", "needs a password on ::"),
        ("192.0.2.1", "", "", "needs a password on 192.0.2.1"),
        ("127.0.0.1", 'hosts = ["fleet.example"]', "", "needs a password under page.hosts"),
        ("127.0.0.1", 'password_file = "short"', "", "fewer than 16 characters"),
        ("192.0.2.1", WITH_PASSWORD, 'plain_http = true\nurl = "https://ca.example"', "password in clear"),
    ],
)
def test_settings_that_would_expose_the_page_are_refused(tmp_path, address, page, top, message):
    (tmp_path / "authority.toml").write_text(f'hosts = ["ca.example"]\n{top}\n[page]\n{page}')
    (tmp_path / "password").write_text(PASSWORD)
    (tmp_path / "short").write_text("fifteen letters")
    chosen = settings.read(tmp_path)
    with pytest.raises(UsageError, match=message):
        access.Access(chosen, chosen.page, address)


def test_off_loopback_it_takes_its_password_over_tls_only(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(access, "is_loopback", lambda _: False)
    caplog.set_level("INFO", "pkenroll")
    with guarded(tmp_path, hosts=("ca.plant.example", "127.0.0.1")) as ca:
        tls = ssl.create_default_context(cafile=ca.root)
        with pytest.raises(ConnectionError):
            ca.get(password=PASSWORD)
        for path in ("/", "/device?id=a.example", "/style.css"):
            for password in (None, "", PASSWORD[:-1], PASSWORD + "x"):
                reply = ca.get(path, password=password, context=tls)
                assert (reply.status, reply.headers["WWW-Authenticate"][:5]) == (401, "Basic")
        assert ca.get(password=PASSWORD, context=tls, Host="ca.plant.example").status == 200
        assert ca.get(password=PASSWORD, context=tls, Host="other.example").status == 421
    assert "staple" not in str([vars(record) for record in caplog.records])


def test_behind_a_proxy_it_takes_the_proxys_name_and_limits_guesses(tmp_path, monkeypatch):
    monkeypatch.setattr(listener, "REQUESTS_PER_MINUTE", 2.01)
    monkeypatch.setattr(rate_limits, "time", SimpleNamespace(monotonic=lambda: 0))
    with guarded(tmp_path, WITH_PASSWORD + 'hosts = ["Fleet.Example"]') as ca:
        statuses = [
            ca.get(password=password, Host="fleet.example", X_Forwarded_For="192.0.2.1").status
            for password in (PASSWORD, "wrong", PASSWORD)
        ]
    assert statuses == [200, 401, 429]


def test_no_header_or_query_is_an_internal_error(served, tmp_path):
    chance = random.Random(18)
    parts = [
        "a",
        "%00",
        "%ff",
        "%",
        "*",
        ":",
        "[",
        "]",
        "1",
        "9" * 30,
        "-",
        "=",
        "dns:",
        "ip:",
        "xn--",
        "é",
        " ",
    ]
    with guarded(tmp_path).open() as ca, served.open() as other:
        guard, pages = access.Access(ca.settings, ca.settings.page, "127.0.0.1"), views.Views(other)
        for _ in range(300):
            text = "".join(chance.choices(parts, k=chance.randint(0, 5)))
            for headers in ({"host": text}, {"host": "localhost", "authorization": f"Basic {text}"}):
                with pytest.raises(Problem):
                    guard.check(headers)
            path, name = chance.choice([("/", "q"), ("/", "page"), ("/", "state"), ("/device", "id")])
            assert pages.render(path, f"{name}={text}")[0] in (200, 400, 404)


def test_without_its_database_the_page_says_so_and_the_other_metrics_still_come(served, monkeypatch):
    def fail(_):
        raise Unavailable("the database is away")

    monkeypatch.setattr(Database, "reading", fail)
    assert served.get().status == 503
    metrics = served.get("/metrics", port=served.metrics_port).body
    assert (b"\npkenroll_ca_issuer_expiry" in metrics, b"\npkenroll_ca_devices" in metrics) == (True, False)
