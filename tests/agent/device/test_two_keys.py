"""A signing key and a KEM key on one board, and what the application does with them."""

import asyncio
import base64
import datetime
import json
import socket
import ssl
import threading
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, hpke, serialization
from cryptography.hazmat.primitives.asymmetric import ec, mldsa, mlkem

from agent.core.errors import ConfigError, EnrollError
from agent.device import Device
from hsm import DecryptionError
from hsm.userfiles.pem import read_certificates
from tests.agent.device.test_device import ISSUER, SAMPLE, unpack, verify
from tests.support.boards import bundle, provision_relayed, run_script, source
from tests.support.servers import server_certificate

BOTH = ("p256", "ml-kem-768")
SUITE = hpke.Suite(hpke.KEM.MLKEM768, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
DAY = 86400


def certify(subject, key, issuer_name, issuer_key, starts=-DAY, is_ca=False):
    start = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=starts)
    names = [x509.Name.from_rfc4514_string(f"CN={name}") for name in (issuer_name, subject)]
    builder = x509.CertificateBuilder(
        *names, key, x509.random_serial_number(), start, start + datetime.timedelta(9)
    )
    builder = builder.add_extension(x509.BasicConstraints(is_ca, None), True)
    digest = hashes.SHA256() if isinstance(issuer_key, ec.EllipticCurvePrivateKey) else None
    return builder.sign(issuer_key, digest).public_bytes(serialization.Encoding.DER)


ROOT_KEY = ec.generate_private_key(ec.SECP256R1())
ROOT = certify("root", ROOT_KEY.public_key(), "root", ROOT_KEY, is_ca=True)


def renew(state, index, issuer=ISSUER, starts=-DAY):
    """Returns the new public key."""
    holder = Device(state).slots[index].holder
    encoded = json.loads(asyncio.run(holder.begin("pk-01")))["popKey"]
    key = serialization.load_der_public_key(base64.urlsafe_b64decode(encoded + "=="))
    chain = [certify("board", key, "issuer", issuer, starts)]
    chain.append(certify("issuer", issuer.public_key(), "root", ROOT_KEY, is_ca=True))
    asyncio.run(holder.install(chain))
    return key


@pytest.fixture
def enrolled(tmp_path):
    state = provision_relayed(tmp_path, BOTH)
    return state, renew(state, 0), renew(state, 1)


def test_each_key_has_its_own_chain_renewal_and_previous_pair(enrolled):
    state, signing, kem = enrolled
    device, (secret, ciphertext) = Device(state), kem.encapsulate()
    chains = [device.chain(name) for name in BOTH]
    assert [x509.load_der_x509_certificate(chain[0]).public_key() for chain in chains] == [signing, kem]
    assert device.chain() == chains[0]
    renew(state, 1)
    assert (device.chain(), device.decapsulate(ciphertext, previous=True)) == (chains[0], secret)
    verify(signing, device.sign(b"reading"), b"reading")
    with pytest.raises(ConfigError, match="no ml-kem-512 key"):
        device.chain("ml-kem-512")


@pytest.mark.parametrize("listed", [BOTH, BOTH[::-1], BOTH[:1], BOTH[1:]], ids="+".join)
def test_flashing_again_keeps_exactly_the_keys_that_are_still_listed(tmp_path, enrolled, listed):
    state = enrolled[0]
    chains = {name: Device(state).chain(name) for name in BOTH}
    device = Device(provision_relayed(tmp_path, listed))
    assert device.chain() == chains[listed[0]]
    assert all(slot.store.is_current() for slot in device.slots)
    device = Device(provision_relayed(tmp_path, BOTH))
    assert [device.chain(name) for name in BOTH] == [chains[name] if name in listed else [] for name in BOTH]


def test_no_copy_of_a_key_that_is_no_longer_listed_stays_in_a_file(tmp_path, enrolled):
    renew(enrolled[0], 1)
    slot = Device(enrolled[0]).slots[1]
    asyncio.run(slot.holder.begin("pk-01"))
    records = [slot.store.staged(), *(slot.store.pairs.read(age)[0] for age in (0, 1))]
    provision_relayed(tmp_path, "p256")
    files = [path.read_bytes() for path in tmp_path.rglob("data")]
    assert [any(record in content for content in files) for record in records] == [False] * 3


def test_a_key_is_wiped_after_each_use(tmp_path, enrolled):
    script = """
        from agent.device import Device, tls
        device, secrets = Device("pkenroll"), []
        open_key, scalar_of = device._backend.open, tls.private_scalar
        device._backend.open = lambda *args: secrets.append(open_key(*args)) or secrets[-1]
        tls.private_scalar = lambda record: secrets.append(scalar_of(record)) or secrets[-1]
        device.sign(b"reading")
        device.tls_context([data])
        report([any(secrets[0]._record), any(secrets[1])])
    """
    assert run_script(tmp_path, source(), script, ROOT) == [[False, False]]


def test_a_board_from_the_first_release_keeps_its_key_when_it_gains_another_before_it(tmp_path):
    unpack(SAMPLE, tmp_path)
    chain = Device(str(tmp_path / "pkenroll")).chain()
    device = Device(provision_relayed(tmp_path, BOTH))
    assert chain
    assert (device.chain(), device.chain("ml-kem-768")) == ([], chain)


def test_the_stored_state_of_a_board_with_two_keys_opens_whole(tmp_path):
    """Its ML-KEM keys come from the seeds 11, 11, ... (previous) and 12, 12, ... (live)."""
    unpack(SAMPLE.with_name("state-v2.json"), tmp_path)
    device = Device(str(tmp_path / "pkenroll"))
    for seed in (11, 12):
        key = mlkem.MLKEM768PrivateKey.from_seed_bytes(bytes([seed]) * 64).public_key()
        assert device.decrypt(SUITE.encrypt(b"hello", key)) == b"hello"
    verify(x509.load_der_x509_certificate(device.chain()[0]).public_key(), device.sign(b"a"), b"a")
    role = device._standalone_role()
    assert (device.error, role._attempts.failures, role._key_notes[1].get("early")) == (None, 6, True)


def test_a_message_outlives_one_renewal_and_not_two(tmp_path, enrolled):
    state, _, kem = enrolled
    message = SUITE.encrypt(b"the password", kem, b"wifi")
    script = "from agent.device import Device\nreport(bytes(Device('pkenroll').decrypt(data, b'wifi')))"
    for _ in range(2):
        assert run_script(tmp_path, bundle(BOTH), script, message) == [b"the password"]
        with pytest.raises(DecryptionError):
            Device(state).decrypt(message, b"other")
        renew(state, 1)
    with pytest.raises(DecryptionError):
        Device(state).decrypt(message, b"wifi")


def test_a_board_says_which_key_it_lacks(tmp_path_factory):
    signing, kem = (Device(provision_relayed(tmp_path_factory.mktemp("flash"), name)) for name in BOTH)
    with pytest.raises(EnrollError, match="--key-type ml-kem-768"):
        signing.decrypt(b"")
    with pytest.raises(EnrollError, match="--key-type p256"):
        kem.tls_context([ROOT])
    with pytest.raises(EnrollError, match="no certificate yet"):
        signing.tls_context([ROOT])


CLIENT = """
    import asyncio, socket
    from agent.device import Device
    port, roots, host = data
    device = Device("pkenroll")

    def plainly():
        plain = socket.socket()
        plain.connect(socket.getaddrinfo("127.0.0.1", port)[0][-1])
        try:
            return device.tls_context(roots).wrap_socket(plain, server_hostname=host).readline()
        finally:
            plain.close()

    async def with_asyncio():
        reader, writer = await asyncio.open_connection("127.0.0.1", port, device.tls_context(roots), host)
        writer.write(b"\\n")  # on MicroPython, the first write begins the handshake
        await writer.drain()
        return await reader.readline()

    for connect in (plainly, lambda: asyncio.run(with_asyncio())):
        try:
            report(connect())
        except Exception as error:
            report(repr(error))
"""


@pytest.fixture
def connect(tmp_path):
    """What the board gets, in both ways, from a server that trusts only ROOT and answers with the leaf."""
    chain, key, root = server_certificate(tmp_path / "server")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(chain, key)
    context.load_verify_locations(cadata=ROOT)
    context.verify_mode = ssl.CERT_REQUIRED

    def serve():
        while listener.fileno() >= 0:
            try:
                with context.wrap_socket(listener.accept()[0], server_side=True) as client:
                    client.sendall(client.getpeercert(True).hex().encode() + b"\n")
                    client.recv(1)
            except OSError:
                pass

    def run(roots=None, host="localhost", link="tcp"):
        data = (listener.getsockname()[1], read_certificates(root) if roots is None else roots, host)
        return run_script(tmp_path, bundle(BOTH, link), CLIENT, data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield run
        listener.shutdown(socket.SHUT_RDWR)


def test_sockets_and_asyncio_present_the_whole_chain_of_the_live_pair(enrolled, connect):
    for _ in range(2):
        assert connect() == [Device(enrolled[0]).chain()[0].hex().encode() + b"\n"] * 2
        renew(enrolled[0], 0)


def test_every_root_of_a_pem_file_is_trusted(tmp_path, enrolled, connect):
    other, damaged = ssl.DER_cert_to_PEM_cert(ROOT), "-----BEGIN CERTIFICATE-----\nA\n"
    text = "\ufeff# Our roots\n" + other + damaged + (tmp_path / "server/server-root.pem").read_text() + other
    leaf = Device(enrolled[0]).chain()[0].hex().encode() + b"\n"
    assert connect([text.replace("\n", "\r\n").encode()]) == [leaf] * 2
    assert "not correctly signed" in str(connect([other.encode()])[0])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"roots": [ROOT]}, "not correctly signed"),
        ({"host": "other.example"}, "does not match"),
        ({"roots": []}, "none of the roots"),
        ({"roots": [b"-----BEGIN CERTIFICATE-----"]}, "none of the roots"),
        ({"roots": ROOT}, "roots is a list"),
    ],
)
def test_a_peer_that_cannot_be_verified_is_refused(enrolled, connect, options, reason):
    assert [reason in str(outcome) for outcome in connect(**options)] == [True, True]


def test_an_unset_clock_and_a_chain_that_mbedtls_cannot_parse_are_named(enrolled, connect):
    renew(enrolled[0], 0, starts=DAY)
    assert "device.set_time" in connect()[0]
    renew(enrolled[0], 0, mldsa.MLDSA65PrivateKey.generate())
    assert "cannot parse certificate 1" in connect()[0]


def test_a_board_without_ssl_says_so(tmp_path, enrolled, connect):
    (tmp_path / "ssl.py").write_text("raise ImportError")
    assert "no ssl module" in connect()[0]


def test_a_relayed_board_takes_any_time_that_is_not_known_to_be_past(tmp_path, enrolled):
    (tmp_path / "machine.py").write_text(
        "class RTC:\n def datetime(self, fields):\n  global year\n  year = fields[0]"
    )
    script = """
        import machine
        from agent.device import Device
        report([Device("pkenroll").set_time(seconds) for seconds in data] + [machine.year])
    """
    now = int(time.time())
    expected = [True, False, time.gmtime(now).tm_year]
    assert run_script(tmp_path, bundle(BOTH), script, [now, now - 400 * DAY]) == [expected]


def test_an_error_on_a_board_names_its_exception_and_function_and_quotes_no_secret(tmp_path, enrolled):
    script = """
        import asyncio
        from agent.core.link.verbs import Verbs
        from agent.device import Device
        device = Device("pkenroll")
        for request in ({0: "prove", 1: b""}, {0: "chain", 1: 9}):
            report((asyncio.run(Verbs(device).answer(request))[1], device.error))
        from agent.core.errors import describe
        def look_up():
            raise ValueError("a secret")
        try:
            look_up()
        except ValueError as error:
            report(describe(error))
    """
    assert run_script(tmp_path, source(), script) == [
        ("there is no pending order (Refused in _pending)",) * 2,
        ("IndexError in _inform",) * 2,
        "ValueError in look_up",
    ]
