"""Revocation lists that are long, or that cannot be signed again just now."""

import threading

from cryptography import x509

from authority import crl
from authority.pki.signing import Signer
from authority.server import serve
from tests.support.ca_client import member, until

DAY = 86400


def fetch(client, ca):
    return client.http("GET", ca.url.replace("directory", "crl/1.crl"))


def entries(client, ca):
    return len(x509.load_der_x509_crl(fetch(client, ca).body))


def test_no_request_waits_for_a_long_list(start_ca, name, monkeypatch):
    monkeypatch.setattr(crl, "MAX_ENTRIES_ON_REQUEST", 1)
    monkeypatch.setattr(serve, "TICK_SECONDS", 0.05)
    ca = start_ca()
    client = member(ca, name)
    client.revoke(client.enroll(name))
    assert entries(client, ca) == 1
    signing, may_finish, sign = threading.Event(), threading.Event(), Signer.sign_crl

    def slowly(*arguments):
        signing.set()
        assert may_finish.wait(60)
        return sign(*arguments)

    monkeypatch.setattr(Signer, "sign_crl", slowly)
    client.revoke(client.enroll(name))
    assert signing.wait(60)
    assert [entries(client, ca) for _ in range(3)] == [1] * 3
    assert client.enroll(name)
    may_finish.set()
    until(lambda: entries(client, ca) == 2)
    assert entries(client, ca.restart()) == 2


def test_the_last_list_is_served_while_postgresql_is_down_but_not_once_it_has_expired(
    start_ca, postgres, clock, name
):
    ca = start_ca(database=postgres.new_database(), clock=clock)
    client = member(ca, name)
    client.revoke(client.enroll(name))
    before = fetch(client, ca).body
    postgres.stop()
    try:
        clock.now += 6 * DAY
        assert fetch(client, ca).body == before
        clock.now += 2 * DAY
        fetch(client, ca).refused("serverInternal", status=503)
    finally:
        postgres.start()
    until(lambda: fetch(client, ca).status == 200)


def test_a_revocation_from_a_clock_that_was_ahead_is_not_dated_in_the_future(start_ca, clock, name):
    ca = start_ca(clock=clock)
    client = member(ca, name)
    certificate = client.enroll(name)
    clock.now += 30 * DAY
    client.revoke(certificate)
    clock.now -= 30 * DAY
    listed = x509.load_der_x509_crl(fetch(client, ca).body)
    assert listed[0].revocation_date_utc.timestamp() <= clock.now
