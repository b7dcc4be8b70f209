"""The agent beside uacme, certbot and lego: a first certificate from Pebble by webroot, and an idle renewal.

Whole processes, taken in turn; the medians of ROUNDS rounds after one to warm the caches.
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support import program
from tests.support.pebble import Pebble, web_server

ROUNDS = 7
# ru_maxrss of a child starts at its parent's, so a small process does the measuring.
TIME = ["/usr/bin/time", "-f", "%M", "-o"]
UACME_HOOK = """#!/bin/sh
[ "$2" = http-01 ] || exit 1
if [ "$1" = begin ]; then printf %s "$5" > {0}/"$4"; else rm -f {0}/"$4"; fi
"""


def certbot(pebble, state):
    folders = [f"--{kind}-dir={state}/{kind}" for kind in ("config", "work", "logs")]
    return [program("certbot"), "-n", "--server", pebble.url, *folders]


def first_certificate(pebble, www, state, name):
    """Each client's command, for a new account and a P-256 key."""
    uacme = f"{program('uacme')} -a {pebble.url} -c {state} -t EC"
    # uacme reads only the system's roots, so it gets Pebble's in a mount namespace of its own.
    mount = f"mount --bind {pebble.root} /etc/ssl/certs/ca-certificates.crt"
    ours = ["--state", state, "--ca", pebble.url, "--trust", pebble.root, "--id", name, "--agree-tos"]
    lego = ["-s", pebble.url, "--path", state, "-a", "-m", "ops@plant.example", "-k", "ec256", "-d", name]
    certonly = ["certonly", "--agree-tos", "--register-unsafely-without-email", "--webroot", "-w", www]
    return {
        "pkenroll": [program("pkenroll"), "enroll", *ours, "--webroot", www],
        "uacme": [
            "unshare",
            "-rm",
            "sh",
            "-c",
            f"{mount} && {uacme} -y new && {uacme} -h {www}/hook issue {name}",
        ],
        "certbot": [*certbot(pebble, state), *certonly, "-d", name],
        "lego": [program("lego"), *lego, "--http", "--http.webroot", www, "run"],
    }


def run(command, pebble):
    """Seconds, peak MiB, and the requests that Pebble logged: all, and those that only polled again."""
    environment = {
        **os.environ,
        "REQUESTS_CA_BUNDLE": str(pebble.root),
        "LEGO_CA_CERTIFICATES": str(pebble.root),
    }
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    logged, memory = len(pebble.log.read_text()), pebble.folder / "memory"
    start = time.perf_counter()
    result = subprocess.run(
        [*TIME, memory, *command], env=environment, capture_output=True, text=True, check=False
    )
    seconds = time.perf_counter() - start
    assert result.returncode == 0, result.stdout + result.stderr
    paths = [
        line.split()[-4] for line in pebble.log.read_text()[logged:].splitlines() if "calling handler" in line
    ]
    polls = sum(a == b and a in ("/my-order/", "/authZ/") for a, b in itertools.pairwise(paths))
    return {
        "seconds": seconds,
        "mib": int(memory.read_text()) / 1024,
        "requests": len(paths) - polls,
        "polls": polls,
    }


def measure(rounds=ROUNDS):
    """{work: {client: {figure: median}}}"""
    samples = {"first": {}, "idle": {}}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        www = folder / "www"
        (www / ".well-known/acme-challenge").mkdir(parents=True)
        (www / "hook").write_text(UACME_HOOK.format(www / ".well-known/acme-challenge"))
        (www / "hook").chmod(0o755)
        quiet = {"PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": "0"}
        with Pebble(folder, **quiet) as pebble, web_server(www, pebble.http_port):
            for turn in range(rounds + 1):
                for client in ("pkenroll", "uacme", "certbot", "lego"):
                    (www / ".well-known/acme-challenge").mkdir(parents=True, exist_ok=True)
                    command = first_certificate(
                        pebble, www, folder / f"{client}{turn}", f"m{turn}.plant.example"
                    )
                    samples["first"].setdefault(client, []).append(run(command[client], pebble))
                idle = {
                    "pkenroll": [program("pkenroll"), "renew", "--state", folder / f"pkenroll{turn}"],
                    "certbot": [*certbot(pebble, folder / f"certbot{turn}"), "renew"],
                }
                for client, command in idle.items():
                    samples["idle"].setdefault(client, []).append(run(command, pebble))
    return {
        work: {
            client: {key: statistics.median(r[key] for r in runs[1:]) for key in runs[0]}
            for client, runs in by.items()
        }
        for work, by in samples.items()
    }


if __name__ == "__main__":
    for work, clients in measure(*map(int, sys.argv[1:])).items():
        for client, figures in clients.items():
            print(f"{work:6}{client:10}", "  ".join(f"{key} {value:.3g}" for key, value in figures.items()))
