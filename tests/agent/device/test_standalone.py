"""The compiled standalone bundle on real MicroPython, against our CA and Pebble."""

import ast
import json
import socket
import struct
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from agent.boards import standalone_settings
from agent.boards.factory import factory_settings
from agent.core.acme.replies import BadReply
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError
from agent.device import Device
from agent.device.https import split_url
from agent.device.provisioning import attestation_key, provision
from authority.admin.attestation_ca import certify_key
from firmware_shims.net import sntp
from hsm.userfiles.pem import read_certificates
from tests.support import pkenroll
from tests.support.boards import bundle, provision_standalone, run_script, source, standalone_for
from tests.support.factory import OpensslFactory, section
from tests.support.pebble import Pebble, write_tls_pair

DAY = 86400
HEAP = "256K"

# It ticks beside the device, and cuts every long pause short.
APPLICATION = """
import asyncio
from agent.device import start
sleep = asyncio.sleep
asyncio.sleep = lambda seconds: sleep(min(seconds, 0.1))
device, ticks = start(), 0
device.on_renewal(lambda: print("renewed after", ticks, "ticks;"))
async def main():
    global ticks
    while True:
        await sleep(0)
        ticks += 1
        await sleep(0.002)
asyncio.run(main())
"""

# An ESP32's clock: it counts from 2000, and starts there. TLS on the unix port still uses the system's.
CLOCK = {
    "time.py": """
from utime import *
import utime
EPOCH, ahead = 946684800, -utime.time()
def time():
    return int(utime.time() + ahead)
def gmtime(seconds):
    return utime.gmtime(seconds + EPOCH)
""",
    "machine.py": """
import time, utime
class RTC:
    def datetime(self, fields):
        print("RTC", fields)
        time.ahead = utime.mktime(fields[:3] + fields[4:7] + (0, 0, 0)) - time.EPOCH - utime.time()
""",
}


class Offset:
    seconds = 0

    def __call__(self):
        return time.time() + self.seconds


@pytest.fixture
def without_time(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    (tmp_path / "rtc").mkdir()
    for name, text in CLOCK.items():
        (tmp_path / "rtc" / name).write_text(text)
    (tmp_path / "boot.py").write_text(
        "import sys, asyncio\nsys.path[0] = 'rtc'\nimport time, machine, agent.device\nagent.device.main()"
    )
    return ["boot.py"]


def leaf(state):
    return x509.load_der_x509_certificate(Device(state).chain()[0])


def assert_holds_its_kem_key(state):
    secret, ciphertext = leaf(state).public_key().encapsulate()
    assert Device(state).decapsulate(ciphertext) == secret


@pytest.mark.parametrize(
    ("attest", "issuer", "heap"),
    [
        (False, "p256", HEAP),
        (True, "p256", HEAP),
        (False, "ml-dsa-65", "320K"),
    ],
)
def test_ml_kem_enrolls_and_renews_in_the_cas_window(tmp_path, start_ca, power_on, attest, issuer, heap):
    clock = Offset()
    ca, state = start_ca('lifetime = "1h"', clock=clock, key_type=issuer), str(tmp_path / "pkenroll")
    if attest:
        x5c = certify_key(ca.folder, attestation_key(state), ["permanent-identifier:0042"])
        provision(state, standalone_for(ca, name="permanent-identifier:0042", invitation=None) | {"x5c": x5c})
    else:
        provision_standalone(tmp_path, ca)
    board = power_on(tmp_path, bundle(link="https", attest=attest), APPLICATION, heap)
    board.expect("ticks;")
    first = leaf(state)
    assert_holds_its_kem_key(state)
    time.sleep(0.5)
    assert len(ca.certificates()) == 1
    clock.seconds = 3 * DAY if attest else 45 * 60  # long expired, or in the window
    board.expect("ticks;", 2)
    assert leaf(state).public_key() != first.public_key()
    assert_holds_its_kem_key(state)
    ticks = [int(line.split()[2]) for line in board.output.splitlines() if line.startswith("renewed")]
    assert 0 < ticks[0] < ticks[1]


def test_a_revoked_certificate_is_replaced_long_before_its_time(tmp_path, start_ca, power_on):
    clock = Offset()
    ca = start_ca('lifetime = "1h"', clock=clock)
    state = provision_standalone(tmp_path, ca, "p256")
    board = power_on(tmp_path, bundle("p256", "https"), APPLICATION, HEAP)
    board.expect("ticks;")
    pkenroll("ca", "revoke", "--dir", ca.folder, "--serial", f"{leaf(state).serial_number:x}")
    clock.seconds = 5 * 60
    board.expect("ticks;", 2)


def test_p256_enrolls_and_renews_against_pebble_by_http_01(tmp_path, tmp_path_factory, power_on):
    pebble = Pebble(tmp_path_factory.mktemp("pebble"), PEBBLE_AUTHZREUSE="0")
    configuration = json.loads((pebble.folder / "pebble.json").read_text())
    configuration["pebble"]["certificateValidityPeriod"] = 3
    (pebble.folder / "pebble.json").write_text(json.dumps(configuration))
    with pebble:
        listener = ("127.0.0.1", pebble.http_port)
        state = provision_standalone(
            tmp_path, pebble, "p256", invitation=None, agree_tos=True, http_01=listener
        )
        board = power_on(tmp_path, bundle("p256", "https", more=("http-01",)), APPLICATION, HEAP)
        board.expect("ticks;", 2)
        board.process.kill()
        board.wait()
    assert "Pebble Intermediate" in leaf(state).issuer.rfc4514_string()
    signature = Device(state).sign(b"hello")
    encoded = utils.encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
    leaf(state).public_key().verify(encoded, b"hello", ec.ECDSA(hashes.SHA256()))


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [("root", "not correctly signed by the trusted CA"), ("name", "does not match with the expected CN")],
)
def test_a_ca_with_the_wrong_root_or_name_is_refused_and_no_socket_is_left(
    tmp_path, start_ca, power_on, wrong, reason
):
    ca = start_ca(hosts=("ca.example",) if wrong == "name" else ("127.0.0.1",))
    url = f"https://127.0.0.1:{ca.port}/directory"
    state = provision_standalone(
        tmp_path, ca, url=url, roots=write_tls_pair(tmp_path)[0] if wrong == "root" else None
    )
    script = """
        import asyncio, os
        from agent.device import Device
        alone = Device("pkenroll")._standalone_role()
        for _ in range(5):
            try:
                asyncio.run(alone.check_renewal())
            except Exception as error:
                report((str(error), len(os.listdir("/dev/fd"))))
    """
    results = run_script(tmp_path, source(), script)
    assert results == results[:1] * 5
    assert results[0][0].startswith("cannot trust 127.0.0.1")
    power_on(tmp_path, bundle(link="https"), APPLICATION, HEAP).expect(reason)
    assert (Device(state).chain(), ca.certificates()) == ([], [])


def test_any_one_of_several_roots_will_do_and_an_outage_is_outlasted(tmp_path, start_ca, power_on):
    ca, roots = start_ca(), write_tls_pair(tmp_path)[0]
    roots.write_bytes(roots.read_bytes() + ca.root.read_bytes())
    provision_standalone(tmp_path, ca, roots=roots, reserve=1000)
    ca.stop()
    board = power_on(tmp_path, bundle(link="https"), APPLICATION, HEAP)
    board.expect("pkenroll: cannot reach 127.0.0.1")
    ca.start()
    board.expect("ticks;")


def test_without_a_time_it_waits_until_the_application_gives_a_credible_one(
    tmp_path, start_ca, power_on, without_time
):
    ca, now = start_ca(), int(time.time())
    provision_standalone(tmp_path, ca)
    application = f"""
        import asyncio, os
        from agent.device import start
        device = start()
        device.on_renewal(lambda: print("renewed; error:", device.error))
        async def main():
            print("a week ago:", device.set_time({now - 7 * DAY}))
            while "go" not in os.listdir():
                await asyncio.sleep(0.02)
            print("now:", device.set_time({now}))
        asyncio.run(main())
    """
    board = power_on(tmp_path, bundle(link="https"), application, arguments=without_time)
    board.expect("the time is unknown")
    assert "a week ago: False" in board.output
    assert ("RTC" in board.output, ca.certificates()) == (False, [])
    (tmp_path / "go").touch()
    board.expect("renewed; error: None")
    utc = time.gmtime(now)
    assert ast.literal_eval(board.output.partition("RTC ")[2].splitlines()[0]) == (
        *utc[:3],
        utc[6],
        *utc[3:6],
        0,
    )


def ntp_reply(request, seconds, first=0x24, stratum=2):
    return struct.pack(">BB22x8s8xI4x", first, stratum, request[40:48], (seconds + 2208988800) % 2**32)


def test_ntp_sets_the_clock_but_never_to_before_the_floor(tmp_path, start_ca, power_on, without_time):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(120)
        provision_standalone(tmp_path, start_ca(), ntp=server.getsockname())
        application = APPLICATION.replace("0.1", "0.01")
        board = power_on(tmp_path, bundle(link="https", more=("ntp",)), application, arguments=without_time)
        request, client = server.recvfrom(99)
        assert (len(request), request[0]) == (48, 0x23)
        server.sendto(ntp_reply(request, int(time.time()) - 30 * DAY), client)
        request, client = server.recvfrom(99)
        assert "RTC" not in board.output

        def answer():
            server.sendto(ntp_reply(request, int(time.time())), client)
            server.settimeout(0.05)

        answer()
        while "RTC" not in board.output and board.process.poll() is None:
            try:
                request, client = server.recvfrom(99)
                answer()
            except TimeoutError:
                pass
        board.expect("ticks;")


def test_only_a_synchronised_servers_answer_to_our_request_counts():
    request, in_2040 = bytes(40) + b"a nonce!", 2_210_000_000
    assert sntp.seconds_in(ntp_reply(request, in_2040), b"a nonce!") == in_2040
    bad = [ntp_reply(bytes(48), 1), ntp_reply(request, 1)[:47], ntp_reply(request, 1, first=0xE4)]
    bad += [ntp_reply(request, 1, first=0x23), ntp_reply(request, 1, stratum=0)]
    assert [sntp.seconds_in(reply, b"a nonce!") for reply in bad] == [None] * 5


@pytest.mark.parametrize(
    ("board_ahead", "ca_ahead", "floor"), [(0, 0, -1), (900, 0, -1), (0, 3, -1), (-20, 0, -21)]
)
def test_the_floor_follows_the_slower_of_the_two_clocks(
    tmp_path, start_ca, without_time, board_ahead, ca_ahead, floor
):
    clock, now = Offset(), int(time.time())
    ca = start_ca(clock=clock)
    settings = standalone_for(ca)
    settings["ca"]["floor"] = now - 100 * DAY
    provision(str(tmp_path / "pkenroll"), settings)
    clock.seconds = ca_ahead * DAY
    script = """
        import sys, asyncio
        sys.path[0] = "rtc"
        from agent.device import Device
        device = Device("pkenroll")
        device.set_time(data[0])
        for _ in range(2):
            asyncio.run(device._standalone_role().check_renewal())
        report([Device("pkenroll").set_time(seconds) for seconds in data[1:]])
    """
    times = [now + board_ahead * DAY, now + floor * DAY - 3600, now + floor * DAY + 3600]
    assert run_script(tmp_path, source(), script, times) == [[False, True]]
    assert len(ca.certificates()) == 1


def test_wifi_is_joined_first_and_again_when_it_is_lost(tmp_path, start_ca, power_on):
    (tmp_path / "network.py").write_text(
        "import os\nSTA_IF = 0\nclass WLAN:\n"
        " __init__ = active = disconnect = lambda *_: None\n"
        " def isconnected(self): return 'joined' in os.listdir()\n"
        " def connect(self, *network): open('joined', 'w').close(); print('joining', network)\n"
    )
    provision(str(tmp_path / "pkenroll"), standalone_for(start_ca()) | {"wifi": ["Halle 3", "open sesame"]})
    (tmp_path / "boot.py").write_text("from agent.device import main\nmain()")
    board = power_on(tmp_path, bundle(link="https", more=("wifi",)), APPLICATION, arguments=["boot.py"])
    board.expect("ticks;")
    assert board.output.startswith("joining ('Halle 3', 'open sesame')")
    (tmp_path / "joined").unlink()
    board.expect("joining", 2)


@pytest.mark.parametrize(
    ("url", "parts"),
    [
        ("https://ca.example", ("ca.example", 443, "ca.example", "/")),
        ("https://[::1]:8443/a/b?c=d", ("::1", 8443, "[::1]:8443", "/a/b?c=d")),
        ("https://[::1]/", ("::1", 443, "[::1]", "/")),
    ],
)
def test_a_url_is_split(url, parts):
    assert split_url(url) == parts


@pytest.mark.parametrize(
    "url",
    [
        "http://ca/",
        "https://",
        "https://ca:0/",
        "https://ca:x/",
        "https://me@ca/",
        "https://ca/a\r\nX: y",
        "https://ca/" + "a" * 1024,
    ],
)
def test_a_url_that_could_break_out_of_the_request_line_is_refused(url):
    with pytest.raises(BadReply):
        split_url(url)


def test_roots_that_a_board_cannot_use_are_refused_before_flashing(tmp_path, start_ca):
    post_quantum = read_certificates(start_ca(key_type="ml-dsa-44").root)[:1]
    many = [read_certificates(write_tls_pair(tmp_path)[0])[0] for _ in range(30)]
    for roots, complaint in ((post_quantum, "RSA or ECDSA"), (many, "only the roots of this CA")):
        with pytest.raises(ConfigError, match=complaint):
            standalone_settings(["dns:a.example"], "p256", "https://ca.example/", roots)


def test_a_board_that_was_flashed_with_the_wrong_invitation_redeems_the_right_one(
    tmp_path, start_ca, power_on
):
    ca = start_ca()
    wrong = ca.invite("dns:*.office.example")
    provision_standalone(tmp_path, ca, invitation=(wrong.kid, b64url_decode(wrong.key)))
    board = power_on(tmp_path, bundle(link="https"), APPLICATION, HEAP)
    board.expect("pkenroll: ")
    board.process.kill()
    state = provision_standalone(tmp_path, ca)
    board = power_on(tmp_path, bundle(link="https"), APPLICATION, HEAP)
    board.expect("ticks;")
    pkenroll("ca", "revoke", "--dir", ca.folder, "--serial", f"{leaf(state).serial_number:x}")
    board.expect("ticks;", 2)
    assert len({each["account"] for each in ca.certificates()}) == 1


def test_a_board_recovers_from_a_ca_whose_clock_was_five_years_ahead(tmp_path, start_ca, power_on):
    clock = Offset()
    state = provision_standalone(tmp_path, start_ca(clock=clock))
    board = power_on(tmp_path, bundle(link="https"), APPLICATION, HEAP)
    board.expect("ticks;")
    clock.seconds = 5 * 365 * DAY
    board.expect("ticks;", 2)
    clock.seconds = 0
    board.expect("ticks;", 3)
    assert leaf(state).not_valid_before_utc.timestamp() < time.time()


def test_a_board_makes_a_new_key_when_the_ca_refuses_its_staged_one(tmp_path, start_ca, power_on):
    ca = start_ca()
    state = provision_standalone(tmp_path, ca, "p256")
    board = power_on(tmp_path, bundle("p256", "https"), APPLICATION, HEAP)
    board.expect("ticks;")
    board.process.kill()
    first, store = leaf(state), Device(state).slots[0].store
    compromised = store.pairs.read()[0]
    pkenroll(
        "ca",
        "revoke",
        "--dir",
        ca.folder,
        "--serial",
        f"{first.serial_number:x}",
        "--reason",
        "keyCompromise",
    )
    for slot in ("pair0", "pair1"):
        (tmp_path / "pkenroll" / slot / "data").unlink()
    store.stage(compromised)
    board = power_on(tmp_path, bundle("p256", "https"), APPLICATION, HEAP)
    board.expect("ticks;")
    assert "compromised" in board.output
    assert leaf(state).public_key() != first.public_key()


def test_a_board_attests_with_its_factory_key(tmp_path, start_ca, power_on):
    factory = OpensslFactory(tmp_path / "factory")
    ca, state = start_ca(section(factory.root)), str(tmp_path / "pkenroll")
    key, chain = factory.device("PLANT-7")
    settings = standalone_for(ca, ("p256", "ml-kem-768"), "permanent-identifier:PLANT-7", invitation=None)
    provision(state, settings | factory_settings(str(key), chain))
    power_on(tmp_path, bundle(("p256", "ml-kem-768"), "https", True), APPLICATION, "320K").expect("ticks;", 2)
    for key_type in ("p256", "ml-kem-768"):
        subject = x509.load_der_x509_certificate(Device(state).chain(key_type)[0]).subject
        assert subject.get_attributes_for_oid(x509.NameOID.SERIAL_NUMBER)[0].value == "PLANT-7"


@pytest.mark.parametrize("failure", [(12,), (16,), (-10368, "MBEDTLS_ERR_X509_ALLOC_FAILED")])
def test_a_board_without_room_for_tls_tries_again_at_once_and_then_names_the_cure(
    tmp_path, start_ca, failure
):
    provision_standalone(tmp_path, start_ca(), "p256", reserve=35000)
    script = """
        import asyncio
        from agent.device import Device
        from firmware_shims.net.tls_stream import TlsStream
        device, connect, held = Device("pkenroll"), TlsStream._connect, []
        async def fail_at_first(stream, host, port):
            held.append(len(stream.reserve._pieces))
            stream.reserve.release()
            if len(held) < 7:
                raise OSError(*data)
            return await connect(stream, host, port)
        TlsStream._connect = fail_at_first
        async def main():
            for _ in range(2):
                device._standalone_role().reserve.release()
                await device.check(200)
                report((device.error, len(device.chain())))
            report(held)
        asyncio.run(main())
    """
    (error, before), after, held = run_script(tmp_path, source(), script, failure)
    assert error.startswith("MemoryError")
    assert "Close your TLS connection" in error
    assert (before, after, held) == (0, (None, 2), [2] * 7)


def test_ntp_puts_right_a_slow_clock_that_would_keep_a_new_certificate_from_use(
    tmp_path, start_ca, power_on, without_time
):
    application = f"""
        import asyncio
        from agent.device import start
        device = start()
        print("set:", device.set_time({int(time.time()) - 1800}))
        device.on_renewal(lambda: print("renewed;", device.tls_context(device.chain()[1:]) and "usable"))
        asyncio.run(asyncio.sleep(0))
    """
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        server.settimeout(60)
        provision_standalone(tmp_path, start_ca(), "p256", ntp=server.getsockname())
        board = power_on(
            tmp_path, bundle("p256", "https", more=("ntp",)), application, arguments=without_time
        )
        request, client = server.recvfrom(99)
        server.sendto(ntp_reply(request, int(time.time())), client)
    board.expect("renewed; usable")
    assert "set: True" in board.output
