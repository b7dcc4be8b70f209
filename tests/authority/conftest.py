"""Every test that takes `ca` or `new_ca` runs on SQLite and on PostgreSQL."""

import contextlib
import itertools
import time
from types import SimpleNamespace

import pytest

from tests.support.ca import Ca, Dns, start_ca, validation
from tests.support.ca_client import member
from tests.support.ca_peers import tls_server, web_server
from tests.support.postgres import postgres

__all__ = ["postgres", "start_ca"]

_numbers = itertools.count()


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def new_database(request):
    return request.getfixturevalue("postgres").new_database if request.param == "postgresql" else lambda: None


@pytest.fixture
def new_ca(start_ca, new_database):
    return lambda settings="", **options: start_ca(settings, database=new_database(), **options)


@pytest.fixture(scope="module")
def ca(tmp_path_factory, new_database):
    """With the default settings, shared by a module's tests."""
    with Ca(tmp_path_factory.mktemp("ca"), database=new_database()) as shared:
        yield shared


@pytest.fixture(scope="module")
def client(ca):
    return member(ca, "dns:*.plant.example", "ip:10.*", "permanent-identifier:*")


@pytest.fixture
def name():
    """A name that nobody has been issued."""
    return f"meter-{next(_numbers)}.plant.example"


@pytest.fixture(scope="module")
def site(tmp_path_factory, new_database):
    """A CA with every dialect and challenge, the servers that it validates, and an uninvited account."""
    with contextlib.ExitStack() as stack:
        dns, web = stack.enter_context(Dns()), stack.enter_context(web_server())
        tls = stack.enter_context(tls_server(tmp_path_factory.mktemp("tls")))
        settings = 'proofs = ["pk-01", "pop-01", "pk-01-05", "csr"]\n'
        settings += validation(dns, http_port=web.port, tls_port=tls.port)
        ca = stack.enter_context(Ca(tmp_path_factory.mktemp("ca"), settings, database=new_database()))
        yield SimpleNamespace(ca=ca, dns=dns, web=web, tls=tls, client=member(ca))


class Clock:
    def __init__(self):
        self.now = int(time.time())

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()
