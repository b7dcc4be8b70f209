"""Finding a zone's own servers, with one DNS server on loopback as both resolver and authority."""

import asyncio
import socketserver
import threading

import dns.asyncresolver
import dns.message
import dns.rrset
import pytest

from agent.core.errors import TryLater
from agent.host.solvers import propagation

RECORD = "_acme-challenge.a.example."


@pytest.fixture
def zone(monkeypatch):
    """`a.example` delegates its challenge to `acme.example`. A value appears on the third TXT query."""
    records = {
        (RECORD, "CNAME"): "a.acme.example.",
        ("acme.example.", "SOA"): "ns.acme.example. admin.acme.example. 1 1 1 1 1",
        ("acme.example.", "NS"): "ns.acme.example.",
        ("ns.acme.example.", "A"): "127.0.0.1",
    }
    asked = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            response = dns.message.make_response(dns.message.from_wire(self.request[0]))
            name, kind = response.question[0].name.to_text(), response.question[0].rdtype.name
            asked.extend([name] if kind == "TXT" else [])
            if len(asked) == 3:
                records["a.acme.example.", "TXT"] = '"val" "ue"'
            kind = "CNAME" if (name, "CNAME") in records else kind
            if (name, kind) in records:
                response.answer.append(dns.rrset.from_text(name, 0, "IN", kind, records[name, kind]))
            self.request[1].sendto(response.to_wire(), self.client_address)

    with socketserver.UDPServer(("127.0.0.1", 0), Handler) as server:
        port = server.server_address[1]

        def configure(resolver, *_):
            resolver.nameservers, resolver.port = ["127.0.0.1"], port

        monkeypatch.setattr(dns.asyncresolver.Resolver, "read_resolv_conf", configure)
        monkeypatch.setattr(propagation, "NAME_SERVER_PORT", port)
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield asked
        server.shutdown()


def test_the_zones_own_server_is_asked_for_the_cnames_target_until_it_has_the_value(zone):
    asyncio.run(propagation.wait_until_visible([(RECORD, "value")], None, 60))
    assert zone == ["a.acme.example."] * 3


def test_another_value_does_not_count(zone):
    with pytest.raises(TryLater, match="is not visible"):
        asyncio.run(propagation.wait_until_visible([(RECORD, "other")], None, 2))


@pytest.mark.parametrize("views", [[None], [True, False]])
def test_a_server_that_is_walled_off_or_stale_does_not_stop_renewal(monkeypatch, caplog, views):
    async def servers(name, _):
        return name, views

    async def sees(view, *_):
        return view

    monkeypatch.setattr(dns.asyncresolver.Resolver, "read_resolv_conf", lambda *_: None)
    monkeypatch.setattr(propagation, "_name_servers", servers)
    monkeypatch.setattr(propagation, "_sees", sees)
    asyncio.run(propagation.wait_until_visible([(RECORD, "value")], None, 0))
    assert "the CA is asked anyway" in caplog.text


def test_a_name_too_long_for_its_record_is_left_to_the_ca(caplog):
    record = "_acme-challenge." + ("a" * 61 + ".") * 4
    asyncio.run(propagation.wait_until_visible([(record, "value")], ("127.0.0.1", 1), 0))
    assert "the CA is asked at once" in caplog.text
