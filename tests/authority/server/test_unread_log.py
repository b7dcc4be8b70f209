"""A CA whose log nobody reads."""

import fcntl
import subprocess

from tests.support import program
from tests.support.ca import Ca
from tests.support.ca_client import member


def test_the_ca_goes_on_issuing_and_stops_when_asked(tmp_path, name):
    ca = Ca(tmp_path)
    command = [program("pkenroll"), "ca", "serve", "--dir", ca.folder, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            room = fcntl.fcntl(process.stderr, fcntl.F_SETPIPE_SZ, 4096)
            ca.url = process.stdout.readline().strip()
            client = member(ca, name)
            for _ in range(room // 40):  # each refusal is a longer line than that
                assert client.http("GET", f"{ca.url}/nothing").status == 404
            assert client.enroll(name)
            process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()
