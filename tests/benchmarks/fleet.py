"""One gateway and one CA enroll fleets of ML-KEM-768 devices that attest, and then hold them connected.

    python -m tests.benchmarks.fleet [DEVICES ...]

Cost is the CPU time of the gateway's and the CA's processes, so it does not depend on what else is running.
"""

import sys
import tempfile
import time
from pathlib import Path

from tests.support.fleet import Fleet, cpu_seconds, megabytes

STALL = 300  # seconds without one more device enrolled


def measure(count):
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        fleet.provision(count)
        services = {"ca": fleet.start_ca(), "gateway": fleet.start_gateway()}
        before, start = {name: cpu_seconds(service) for name, service in services.items()}, time.monotonic()
        fleet.switch_on()
        done, changed = 0, start
        while done < count and time.monotonic() < changed + STALL:
            time.sleep(0.5)
            if (now := fleet.enrolled()) > done:
                done, changed = now, time.monotonic()
        costs = {
            name: (cpu_seconds(service) - before[name]) * 1000 / count for name, service in services.items()
        }
        messages = [entry["message"] for entry in services["gateway"].logs()]
        return {
            "devices": count,
            "lost": count - done,
            "twice": len(fleet.recorded()) - done,
            "failed tries": messages.count("failed"),
            "connected": messages.count("connected") - messages.count("disconnected"),
            "seconds": round(changed - start),
            "gateway ms each": round(costs["gateway"], 1),
            "CA ms each": round(costs["ca"], 1),
            "gateway MB idle": round(megabytes(services["gateway"], "VmRSS")),
            "gateway MB peak": round(megabytes(services["gateway"], "VmHWM")),
        }


def main(counts):
    rows = []
    for count in counts:
        rows.append(measure(count))
        print(", ".join(f"{name} {value}" for name, value in rows[-1].items()), flush=True)
    costs = [row["gateway ms each"] + row["CA ms each"] for row in rows]
    print(
        f"cost for each of {counts[-1]} devices: {costs[-1] / costs[0]:.2f} of that for each of {counts[0]}"
    )
    return any(row["lost"] or row["twice"] for row in rows)


if __name__ == "__main__":
    sys.exit(main([int(count) for count in sys.argv[1:]] or [1000, 10000]))
