"""A real PostgreSQL server in a temporary folder, on loopback."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg
import pytest

from . import free_port, missing


class Postgres:
    """`durable` turns fsync on, for benchmarks."""

    def __init__(self, durable=False):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
        self._programs = Path(found[-1] or missing("PostgreSQL")).parent
        self._folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        self._options = {"cwd": self._folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if os.geteuid() == 0:  # it refuses to run as root
            self._options["user"] = "nobody"
            shutil.chown(self._folder, "nobody")
        self._durable, self._schemas, self.port = durable, itertools.count(), free_port()
        self._url = f"postgresql://ca@127.0.0.1:{self.port}/postgres"
        arguments = ["-D", "data", "-U", "ca", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run([self._programs / "initdb", *arguments], check=True, **self._options)

    def start(self):
        arguments = ["-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        arguments += ["-c", f"fsync={self._durable}"]
        self._process = subprocess.Popen([self._programs / "postgres", *arguments], **self._options)
        while True:
            assert self._process.poll() is None, "PostgreSQL did not start"
            with contextlib.suppress(psycopg.OperationalError), psycopg.connect(self._url):
                return self
            time.sleep(0.05)

    def stop(self):
        """As in a crash: the next start recovers from the log."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def new_database(self):
        """The URL of an empty place for one CA."""
        name = f"ca{next(self._schemas)}"
        with psycopg.connect(self._url) as connection:
            connection.execute(f"CREATE SCHEMA {name}")
        return f"{self._url}?options=-csearch_path%3D{name}"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server
