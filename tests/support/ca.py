"""Our CA on loopback, and a resolver for its validators."""

import contextlib
import os
import socketserver
import subprocess
import threading
import time

import dns.message
import dns.rdatatype
import dns.rdtypes.ANY.TXT
import dns.rrset
import pytest

import authority
from tests.support import program


class Ca:
    """`settings` is TOML for authority.toml. It can be stopped, and started again on the same port."""

    def __init__(
        self,
        folder,
        settings="",
        key_type="p256",
        clock=time.time,
        hosts=("127.0.0.1",),
        database=None,
        **options,
    ):
        self.folder, self.root, self.clock = folder, folder / "root.pem", clock
        self.port, self.url, self.database = 0, None, database
        self._stack = contextlib.ExitStack()
        authority.create(folder, hosts, key_type, settings=self._complete(settings), clock=clock, **options)
        self._head = "".join((folder / "authority.toml").read_text().splitlines(keepends=True)[:3])

    def _complete(self, settings):
        return f'database = "{self.database}"\n{settings}' if self.database else settings

    def start(self):
        self.url = self._stack.enter_context(authority.running(self.folder, port=self.port, clock=self.clock))
        self.port = self.port or int(self.url.rpartition(":")[2].partition("/")[0])
        return self

    def stop(self):
        self._stack.close()

    def restart(self, settings=None):
        self.stop()
        if settings is not None:
            (self.folder / "authority.toml").write_text(self._head + self._complete(settings))
        return self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def invite(self, *allow, uses=None, expires=None):
        return authority.invite(self.folder, allow, uses, expires)

    def open(self):
        """The CA as its operator's commands open it."""
        from authority.context import Authority

        return Authority.open(self.folder, self.clock)

    def certificates(self):
        """What `pkenroll ca list --json` shows."""
        from authority.admin import listing

        with self.open() as opened:
            return list(listing.certificates(opened))


@pytest.fixture
def start_ca(tmp_path_factory):
    """A function with the arguments of Ca, less the folder. Its CAs stop when the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda settings="", **options: stack.enter_context(
            Ca(tmp_path_factory.mktemp("ca"), settings, **options)
        )


class Dns:
    """Answers A with `addresses[name]` or 127.0.0.1, and TXT with `txt[name]`, a list of texts."""

    def __init__(self):
        self.txt, self.addresses = {}, {}
        answer = self._answer

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                self.request[1].sendto(answer(self.request[0]), self.client_address)

        self._server = socketserver.UDPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_address[1]}"

    def _answer(self, packet):
        response = dns.message.make_response(dns.message.from_wire(packet))
        question = response.question[0]
        name = question.name.to_text(omit_final_dot=True)
        if question.rdtype == dns.rdatatype.A and (address := self.addresses.get(name, "127.0.0.1")):
            response.answer.append(dns.rrset.from_text(question.name, 0, "IN", "A", address))
        if question.rdtype == dns.rdatatype.TXT and self.txt.get(name):
            split = [[text[at : at + 255] for at in range(0, len(text), 255)] for text in self.txt[name]]
            records = [dns.rdtypes.ANY.TXT.TXT(question.rdclass, question.rdtype, parts) for parts in split]
            response.answer.append(dns.rrset.from_rdata_list(question.name, 0, records))
        return response.to_wire(max_size=65535)

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def validation(resolver, challenges=("http-01", "dns-01", "tls-alpn-01"), **settings):
    """A [validation] section that reaches 127.0.0.1 alone. Give http_port, tls_port or timeout by name."""
    lines = ["[validation]", f"challenges = {list(challenges)}", 'networks = ["127.0.0.1/32"]']
    lines.append(f'resolver = "{getattr(resolver, "address", resolver)}"')
    return "\n".join([*lines, *(f"{key} = {value}" for key, value in settings.items()), ""])


@contextlib.contextmanager
def ca_process(folder, port=0, log=None, log_format="json"):
    """`pkenroll ca serve`, from when it listens until the block ends. It has the `url` and `root` of a Ca."""
    command = [program("pkenroll"), "ca", "serve", "--dir", folder, "--listen", f"127.0.0.1:{port}"]
    with (
        open(log or os.devnull, "a") as errors,
        subprocess.Popen(
            [*command, "--log-format", log_format], stdout=subprocess.PIPE, stderr=errors
        ) as process,
    ):
        try:
            process.url, process.root = process.stdout.readline().decode().strip(), folder / "root.pem"
            assert process.url, "the CA did not start"
            yield process
        finally:
            process.terminate()
