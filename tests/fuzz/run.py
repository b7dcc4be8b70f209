"""`python -m tests.fuzz.run SECONDS [TARGET ...]`: coverage-guided fuzzing, one target for each core.

A finding is saved under .cache/fuzz/. Mend the parser, and add the input to its seeds in targets.py.
"""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[2] / ".cache" / "fuzz"
LIMITS = ["-max_len=9000", "-timeout=10", "-rss_limit_mb=1024", "-print_final_stats=1"]


def fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(
        include=["agent", "authority", "firmware_shims", "hsm", "pkenroll", "prometheus_client"]
    ):
        from tests.fuzz.targets import TARGETS

    check, seeds = TARGETS[name]
    corpus = FOLDER / name
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={FOLDER}/{name}-", *LIMITS]
    atheris.Setup([sys.argv[0], str(corpus), *options], check)
    atheris.Fuzz()


def supervise(name, seconds):
    log = FOLDER / f"{name}.log"
    with log.open("w") as output:
        command = [sys.executable, "-m", "tests.fuzz.run", "--one", name, seconds]
        status = subprocess.run(command, stdout=output, stderr=output, check=False).returncode
    runs = re.search(r"number_of_executed_units: (\d+)", log.read_text(errors="replace"))
    verdict = f"FAILED: see {log}" if status else "clean"
    print(f"{name:12}{int(runs[1]) if runs else 0:>14,} executions  {verdict}")
    return status


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    if sys.argv[1] == "--one":
        fuzz(*sys.argv[2:])
    from tests.fuzz.targets import TARGETS

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(any(list(pool.map(lambda name: supervise(name, sys.argv[1]), sys.argv[2:] or TARGETS))))
