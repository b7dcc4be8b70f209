"""Software TPMs with endorsement certificates. Import `make_swtpm`, `swtpm` and `tpm_factory` together."""

import contextlib
import importlib.util
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from . import missing, program


class Swtpm:
    """One running swtpm, with no resource manager. `uri` is what `--key` takes."""

    def __init__(self, image, manufacturer_root):
        # A socket's path is limited to about 100 bytes, which pytest's folders can exceed.
        self.folder = Path(tempfile.mkdtemp(prefix="swtpm"))
        shutil.copytree(image, self.folder, dirs_exist_ok=True)
        self.socket = self.folder / "socket"
        self.tcti = f"swtpm:path={self.socket}"
        self.uri = f"tpm:{self.tcti}"
        self.manufacturer_root = manufacturer_root
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def start(self):
        self._process = subprocess.Popen(
            [
                *(program("swtpm"), "socket", "--tpm2", "--tpmstate", f"dir={self.folder}"),
                *("--server", f"type=unixio,path={self.socket}"),
                *("--ctrl", f"type=unixio,path={self.socket}.ctrl"),
                *("--flags", "not-need-init,startup-clear"),
            ],
            stderr=subprocess.DEVNULL,
        )
        deadline = time.monotonic() + 60
        for path in (str(self.socket), f"{self.socket}.ctrl"):
            while not _listens(path):
                assert self._process.poll() is None, "swtpm exited"
                assert time.monotonic() < deadline, "swtpm did not listen"
                time.sleep(0.005)

    def stop(self):
        """Without TPM2_Shutdown, as when the power fails."""
        self._process.kill()
        self._process.wait()

    def power_cut(self):
        self.stop()
        self.start()

    def tool(self, name, *arguments, flush=True):
        """Run one of tpm2-tools in this TPM's folder, and flush what it leaves loaded."""
        result = subprocess.run(
            [program(f"tpm2_{name}"), *map(str, arguments)],
            env={**os.environ, "TPM2TOOLS_TCTI": self.tcti},
            cwd=self.folder,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        if flush:
            self.tool("flushcontext", "--transient-object", flush=False)
        return result.stdout

    def handles(self):
        """Every object and session in the TPM, as tpm2-tools lists them."""
        kinds = ("transient", "persistent", "loaded-session", "saved-session")
        listed = "".join(self.tool("getcap", f"handles-{kind}", flush=False) for kind in kinds)
        return listed.replace("-", "").split()

    def failed_tries(self):
        listed = self.tool("getcap", "properties-variable", flush=False)
        return int(listed.split("TPM2_PT_LOCKOUT_COUNTER:")[1].split()[0], 16)


def _listens(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


class Factory:
    """Manufactures TPM images on first use. Those of one `manufacturer` share a root."""

    def __init__(self, folder):
        self._folder = folder

    def manufacture(self, unit, manufacturer):
        works = self._folder / manufacturer
        image = works / f"unit-{unit}"
        if not image.exists():
            image.mkdir(parents=True)
            (works / "ca.conf").write_text(
                f"statedir = {works}\nsigningkey = {works}/signkey.pem\n"
                f"issuercert = {works}/issuercert.pem\ncertserial = {works}/certserial\n"
            )
            (works / "ca.options").touch()
            (works / "setup.conf").write_text(
                f"create_certs_tool = {program('swtpm_localca')}\n"
                f"create_certs_tool_config = {works}/ca.conf\n"
                f"create_certs_tool_options = {works}/ca.options\n"
            )
            command = [program("swtpm_setup"), "--tpm2", "--create-ek-cert", "--tpm-state", image]
            subprocess.run([*command, "--config", works / "setup.conf"], check=True, capture_output=True)
            chain = ("swtpm-localca-rootca-cert.pem", "issuercert.pem")
            (works / "roots.pem").write_text("".join((works / name).read_text() for name in chain))
        return image, works / "roots.pem"


@pytest.fixture(scope="session")
def tpm_factory(tmp_path_factory):
    if importlib.util.find_spec("tpm2_pytss") is None:
        missing("tpm2-pytss")
    # Each folder that imports this fixture gets its own instance; they share the images.
    return Factory(tmp_path_factory.getbasetemp() / "tpm-factory")


@pytest.fixture
def make_swtpm(tpm_factory):
    """Starts blank TPMs. Different `unit` numbers are different chips."""
    with contextlib.ExitStack() as started:
        yield lambda unit=0, manufacturer="first": started.enter_context(
            Swtpm(*tpm_factory.manufacture(unit, manufacturer))
        )


@pytest.fixture
def swtpm(make_swtpm):
    return make_swtpm()
