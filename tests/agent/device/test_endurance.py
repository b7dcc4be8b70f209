"""Troubles that pass must not stop a board for good."""

import asyncio
import shutil

from agent.boards import relayed_settings
from agent.device import Device
from agent.device.provisioning import provision
from agent.gateway.fleet import credential
from tests.support.boards import bundle, provision_relayed, provision_standalone, run_script, wait_until
from tests.support.link import key_of, shell_certificate

NAMES = ["dns:board.example"]
# Every pause of the device takes a millisecond, and allocates nothing.
HURRY = """
import asyncio, micropython
from agent.device import Device
asyncio.sleep = lambda seconds: asyncio.sleep_ms(1)
"""
NETWORK = """
STA_IF, joins, connected = 0, 0, False
class WLAN:
    __init__ = active = disconnect = lambda *_: None
    def isconnected(self):
        return connected
    def connect(self, *_):
        global joins
        joins += 1
"""
# An ESP32 that is off the network: it has ten sockets, and connecting fails at once.
SOCKET = """
SOCK_STREAM, opened, tries = 1, 0, 0
def getaddrinfo(*_):
    return [(2, 1, 0, "", "address")]
class socket:
    def __init__(self, *_):
        global opened, tries
        opened, tries = opened + 1, tries + 1
    def setblocking(self, _):
        pass
    def connect(self, _):
        raise OSError(113)
    def close(self):
        global opened
        opened -= 1
"""


def run_dialling(folder, script, **more):
    (folder / "network.py").write_text(NETWORK)
    (folder / "socket.py").write_text(SOCKET)
    link = credential(bytes(32), "board", NAMES)
    provision(str(folder / "pkenroll"), relayed_settings(NAMES, "p256", *link, ("127.0.0.1", 9)) | more)
    prelude = "import sys\nsys.path.insert(0, '.')\nimport network, socket" + HURRY
    return run_script(folder, bundle("p256", "tcp", more=("wifi",)), prelude + script)


def test_dialling_without_a_network_leaves_no_socket_open(tmp_path):
    script = """
async def main():
    asyncio.create_task(Device("pkenroll").run())
    while socket.tries < 20:
        await asyncio.sleep_ms(1)
    report(socket.opened)
asyncio.run(main())
"""
    assert run_dialling(tmp_path, script) == [0]


def test_the_device_and_its_wifi_outlast_an_application_that_takes_the_whole_heap(tmp_path):
    script = """
async def main():
    device = Device("pkenroll")
    asyncio.create_task(device.run())
    while not socket.tries:
        await asyncio.sleep_ms(1)
    micropython.heap_lock()
    for _ in range(100):
        await asyncio.sleep_ms(1)
    micropython.heap_unlock()
    socket.tries = network.joins = 0
    for _ in range(1000):
        if not (socket.tries and network.joins):
            await asyncio.sleep_ms(1)
    report((socket.tries > 0, network.joins > 0))
asyncio.run(main())
"""
    assert run_dialling(tmp_path, script, wifi=["plant", "password"]) == [(True, True)]


def install_a_shell(device):
    chain = [shell_certificate(key_of(asyncio.run(device.holder.begin("pk-01"))))]
    asyncio.run(device.holder.install(chain))
    return chain


def test_a_slot_whose_folder_was_removed_is_made_again(tmp_path):
    state = provision_relayed(tmp_path)
    for slot in ("pair0", "staged0"):
        shutil.rmtree(f"{state}/{slot}")
    assert install_a_shell(Device(state)) == Device(state).chain()


def test_a_standalone_board_replaces_an_unreadable_chain_that_a_gateway_left(tmp_path, start_ca, power_on):
    junk = install_a_shell(Device(provision_relayed(tmp_path)))
    state = provision_standalone(tmp_path, start_ca())
    board = power_on(tmp_path, bundle(link="https"), HURRY)
    wait_until(lambda: Device(state).chain() != junk, lambda: board.output)


# Reports the deepest C stack at the handshake, in coroutines above a task's.
STACK = """
import asyncio, micropython, sys, tls
import agent.device
def nest(levels):
    yield from nest(levels - 1) if levels else [micropython.stack_use()]
level, deepest = next(nest(2)) - next(nest(1)), {}
def watched(name, function):
    def call(*arguments):
        deepest[name] = max(deepest.get(name, 0), micropython.stack_use())
        return function(*arguments)
    return call
class spy:
    SSLContext = watched("handshake", tls.SSLContext)
    PROTOCOL_TLS_CLIENT, CERT_REQUIRED = tls.PROTOCOL_TLS_CLIENT, tls.CERT_REQUIRED
sys.modules["tls"] = spy
sleep = asyncio.sleep
asyncio.sleep = lambda seconds: sleep(min(seconds, 0.01))
async def main():
    device = agent.device.start()
    while not device.chain():
        await sleep(0.02)
    report({name: (use - micropython.stack_use()) // level for name, use in deepest.items()})
asyncio.run(main())
"""


def test_a_standalone_board_leaves_c_stack_for_tls(tmp_path, start_ca):
    """An RP2040 has 8 KB. A coroutine takes 200 bytes on its core, and about 2 KB lie beneath a task."""
    provision_standalone(tmp_path, start_ca())
    (levels,) = run_script(tmp_path, bundle(link="https"), STACK)
    assert levels["handshake"] <= 5
