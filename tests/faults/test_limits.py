"""Input far past each limit is refused by a process that has little memory and little processor time."""

import resource
import subprocess
import sys

import pytest

MEMORY, SECONDS = 400 << 20, 20

PRELUDE = """
import asyncio, pathlib
from agent.core import cbor, identifiers
from agent.core.acme import replies as wire
from agent.core.holder import certificate
from agent.core.link import frames
from authority import wire as ca_wire
from authority.pki import publickeys
from authority.attestation import structures
from firmware_shims.net.http import Reply
from hsm import der
from hsm.pkcs11 import uri
from hsm.software import SoftwareBackend
from hsm.userfiles import pem, settings

def stream(parser, head, piece):
    parser.feed(head)
    for _ in range(2000):
        parser.feed(piece * 500_000)

def saved(data):
    pathlib.Path("file").write_bytes(data)
    return pathlib.Path("file")

try:
    {}
except Exception as error:
    print(type(error).__name__, str(error)[:200])
"""

CASES = {
    "a frame without end": (
        "stream(p := frames.Parser(b'#>', 4096), b'#>', b'A'); print('skipped', len(p._partial))",
        "skipped 0",
    ),
    "CBOR depth": ("cbor.loads(b'\\x81' * 10**7)", "ValueError the CBOR is too deep"),
    "CBOR count": (
        "cbor.loads(b'\\x9a\\xff\\xff\\xff\\xff' + bytes(10**7))",
        "ValueError the CBOR has too many",
    ),
    "CBOR length": ("cbor.loads(b'\\x5a\\xff\\xff\\xff\\xff')", "ValueError the CBOR is cut short"),
    "JSON depth at the agent": ("wire.Response(200, {}, b'[' * 2**20).json()", "BadReply"),
    "JSON depth at the CA": ("ca_wire.json_object(b'{\"a\":' * 30000, 'it')", "Problem"),
    "DER length": ("der.children(b'\\x30\\x84\\xff\\xff\\xff\\xff')", "ValueError"),
    "DER depth at the CA": ("publickeys.parse(b'\\x30\\x80' * 60000)", "ValueError"),
    "chain count": (
        "certificate.chain_from_pem(pem.to_pem('CERTIFICATE', b'0') * 20000)",
        "ValueError it is not 1 to 6",
    ),
    "HTTP header": ("stream(Reply('GET'), b'HTTP/1.1 200 OK\\r\\n', b'a')", "ValueError a line"),
    "HTTP headers": (
        "stream(Reply('GET'), b'HTTP/1.1 200 OK\\r\\n', b'a:b\\n')",
        "ValueError the reply's headers",
    ),
    "HTTP body": (
        "stream(Reply('GET'), b'HTTP/1.1 200 OK\\r\\n\\r\\n', b'a')",
        "ValueError the reply is longer",
    ),
    "identifier": ("identifiers.split('dns:' + 'a.' * 10**7)", "ConfigError"),
    "TPM structure": ("structures.public_area(bytes(10**7))", "ValueError it has more than"),
    "PKCS#11 URI": ("uri.parse('pkcs11:' + ';' * 10**7)", "BadInput the PKCS#11 URI is longer"),
    "endless file": ("SoftwareBackend(pathlib.Path('/dev/zero')).existing()", "BadInput /dev/zero is larger"),
    "PEM blocks": (
        "pem.read_certificates(saved(pem.to_pem('X', b'') * 100000))",
        "BadInput file holds no certificate",
    ),
    "TOML depth": ("settings.Table.read(saved(b'a = ' + b'[' * 10**6), ['a'])", "BadInput file is nested"),
}


def cap():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    resource.setrlimit(resource.RLIMIT_CPU, (SECONDS, SECONDS))


@pytest.mark.parametrize("case", CASES)
def test_input_past_a_limit_is_refused_under_a_cap_on_memory_and_time(tmp_path, case):
    statement, expected = CASES[case]
    command = [sys.executable, "-c", PRELUDE.format(statement)]
    result = subprocess.run(command, cwd=tmp_path, preexec_fn=cap, capture_output=True, text=True, check=True)
    assert result.stdout.startswith(expected)
