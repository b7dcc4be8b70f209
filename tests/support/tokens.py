"""Real PKCS#11 tokens, blank for each test: SoftHSM, NSS for ML-KEM, and tpm2-pkcs11.

The fixtures set the environment, so a token serves this process and its children alike. A module reads that
environment when it starts: close every back end before the test ends.
"""

import glob
import os
import struct
import subprocess
import time
from contextlib import ExitStack, contextmanager
from urllib.parse import quote

import pkcs11
import pytest
from pkcs11 import Attribute
from pkcs11.attributes import AttributeMapper, handle_bytes

from . import CACHE, missing, program

LABEL = "device"
PIN = "horse-4711"
SO_PIN = "officer-0815"


class Token:
    def __init__(self, module, folder, env):
        self.module = str(module)
        self.folder = folder
        self.env = env
        self.pin_file = folder / "pin"
        self.pin_file.write_text(PIN + "\n")

    def uri(self, path="", pin=None):
        """`path` is more path attributes, such as "object=tls"; `pin` replaces the pin-source attribute."""
        pin = f"pin-source=file:{quote(str(self.pin_file))}" if pin is None else pin
        return f"pkcs11:token={LABEL}{path and ';'}{path}?module-path={quote(self.module)}{pin and '&'}{pin}"

    @contextmanager
    def session(self, **login):
        """A session of the test's own. It restarts the module, which ends the sessions of any back end."""
        library = pkcs11.lib(self.module)
        library.reinitialize()
        try:
            yield library.get_token(token_label=LABEL).open(rw=True, **(login or {"user_pin": PIN}))
        finally:
            library.finalize()

    def objects(self):
        """The class name, label and id of everything that is stored in the token."""
        with self.session() as session:
            return sorted(
                (found[Attribute.CLASS].name, found[Attribute.LABEL], found[Attribute.ID])
                for found in list(session.get_objects({Attribute.TOKEN: True}))
            )


@contextmanager
def _serving(token):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in token.env.items():
            patch.setenv(name, value)
        yield token
        pkcs11.lib(token.module).finalize()


def add_softhsm_token(label):
    arguments = ["--init-token", "--free", "--label", label, "--pin", PIN, "--so-pin", SO_PIN]
    subprocess.run([program("softhsm2-util"), *arguments], check=True, capture_output=True)


def add_rsa_key_without_pss(token, label):
    mapper, allowed_mechanisms = AttributeMapper(), 0x40000600
    mapper.register_handler(allowed_mechanisms, *handle_bytes)
    template = {allowed_mechanisms: struct.pack("L", pkcs11.Mechanism.RSA_PKCS)}
    with token.session(user_pin=PIN, attribute_mapper=mapper) as session:
        session.generate_keypair(pkcs11.KeyType.RSA, 2048, label=label, store=True, private_template=template)


@pytest.fixture
def softhsm(tmp_path_factory):
    modules = glob.glob("/usr/lib/*/softhsm/libsofthsm2.so") or missing("SoftHSM")
    folder = tmp_path_factory.mktemp("softhsm")
    (folder / "tokens").mkdir()
    (folder / "softhsm2.conf").write_text(f"directories.tokendir = {folder}/tokens\nlog.level = ERROR\n")
    with _serving(Token(modules[0], folder, {"SOFTHSM2_CONF": str(folder / "softhsm2.conf")})) as token:
        add_softhsm_token(LABEL)
        yield token


@pytest.fixture
def nss(tmp_path_factory):
    module = CACHE / "nss" / "libsoftokn3.so"
    if not module.exists():
        missing("the NSS token")
    folder = tmp_path_factory.mktemp("nss")
    parameters = f"configdir='sql:{folder}' flags=noModDB dbTokenDescription='{LABEL}'"
    # By default NSS stretches the PIN 10,000 times for each attribute that it stores.
    env = {
        "NSS_LIB_PARAMS": parameters,
        "NSS_MIN_MP_PBE_ITERATION_COUNT": "1",
        "NSS_MAX_MP_PBE_ITERATION_COUNT": "1",
    }
    with _serving(Token(module.resolve(), folder, env)) as token:
        with token.session(so_pin="") as session:
            session.init_pin(PIN)
        yield token


@contextmanager
def _running(*command, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def resource_manager(swtpm):
    """tpm2-abrmd in front of a software TPM, on a bus of its own. Gives the bus's variable and the TCTI."""
    address = f"unix:path={swtpm.folder}/bus"
    bus, tcti = {"DBUS_SESSION_BUS_ADDRESS": address}, "tabrmd:bus_type=session"
    daemon = (program("dbus-daemon"), "--session", f"--address={address}", "--print-address")
    manager = (program("tpm2-abrmd"), "--session", "--allow-root", f"--tcti={swtpm.tcti}")
    ask = (program("tpm2_getrandom"), "--tcti", tcti, "1")
    with ExitStack() as stack:
        assert stack.enter_context(_running(*daemon, stdout=subprocess.PIPE)).stdout.readline()
        process = stack.enter_context(_running(*manager, env=os.environ | bus))
        deadline = time.monotonic() + 60
        while subprocess.run(ask, env=os.environ | bus, capture_output=True).returncode:
            assert process.poll() is None, "tpm2-abrmd exited"
            assert time.monotonic() < deadline, "tpm2-abrmd did not answer"
            time.sleep(0.05)
        yield bus, tcti


@pytest.fixture
def tpm2_pkcs11(swtpm, tmp_path_factory):
    """For child processes only: GLib keeps its connection to the first bus for as long as a process lives."""
    modules = glob.glob("/usr/lib/*/libtpm2_pkcs11.so.1") or missing("tpm2-pkcs11")
    folder = tmp_path_factory.mktemp("tpm2-pkcs11")
    with resource_manager(swtpm) as (bus, tcti), pytest.MonkeyPatch.context() as patch:
        env = bus | {"TPM2_PKCS11_TCTI": tcti, "TPM2TOOLS_TCTI": tcti, "TPM2_PKCS11_STORE": str(folder)}
        for name, value in env.items():
            patch.setenv(name, value)
        # Debian installs the tool for its own interpreter.
        tool = ("/usr/bin/python3", "-c", "from tpm2_pkcs11.tpm2_ptool import main; main()")
        add = ("addtoken", "--pid=1", f"--label={LABEL}", f"--sopin={SO_PIN}", f"--userpin={PIN}")
        for arguments in (("init",), add):
            subprocess.run([*tool, *arguments], check=True, capture_output=True)
        yield Token(modules[0], folder, env)
