"""`make bench`: every target beside its peer, in one run. Prints a table, and draws docs/performance.svg.

`python -m tests.benchmarks.table 100 1000` takes smaller fleets, and leaves the chart alone.
"""

import contextlib
import statistics
import sys
import tempfile

from agent.simulator import Simulation
from tests.benchmarks import ca_throughput, clients, fleet, link, mlkem, p256
from tests.benchmarks.row import Row
from tests.support import ROOT
from tests.support.mlkem import CORTEX_M
from tests.support.p256 import instructions


def client_rows():
    measured = clients.measure()
    first, idle = measured["first"], measured["idle"]
    ours, certbot = first["pkenroll"], first["certbot"]

    def timed(work, runs, peer, bound):
        mine, theirs = runs["pkenroll"]["seconds"], runs[peer]["seconds"]
        return Row(work, f"{mine:.2f} s", f"{peer} {theirs:.2f} s", mine / theirs, bound)

    yield timed("First certificate, beside uacme", first, "uacme", 1)
    yield timed("First certificate, beside certbot", first, "certbot", 0.2)
    asked = [f"{each['requests']:g} (further polls: {each['polls']:g})" for each in (ours, certbot)]
    yield Row("Requests for it", asked[0], f"certbot {asked[1]}", ours["requests"], 10, "")
    yield Row(
        "Peak memory for it",
        f"{ours['mib']:.0f} MiB",
        f"certbot {certbot['mib']:.0f} MiB",
        ours["mib"] / certbot["mib"],
        1,
    )
    yield timed("Renew with nothing due", idle, "certbot", 0.33)
    print(f"lego's first certificate: {first['lego']['seconds']:.2f} s")


def ca_rows():
    rates = {name: rate for name, (rate, _) in ca_throughput.main().items()}
    ours = rates["pkenroll, SQLite"]
    for peer, bound in (("Pebble", 0.5), ("acme2certifier", 5)):
        best = max(rate for name, rate in rates.items() if name.startswith(peer))
        yield Row(
            f"Certificates a second, beside {peer}",
            f"{ours:.0f}",
            f"{peer} {best:.3g}",
            ours / best,
            bound,
            at_least=True,
        )


def kernel_rows():
    counts = {
        build: [max(column) / 1e6 for column in zip(*mlkem.instructions(build, 768), strict=True)]
        for build in CORTEX_M
    }
    thumb, viper = sorted(counts.values())
    for work, fast, slow, bound in zip(
        ("key generation", "decapsulation"), thumb, viper, (3.2, 4.2), strict=True
    ):
        yield Row(
            f"ML-KEM-768 {work}, instructions", f"{fast:.2f}M", f"viper alone {slow:.2f}M", fast, bound, "M"
        )
    ours, theirs = mlkem.seconds(768)
    yield Row(
        "ML-KEM-768 decapsulation, unix port",
        f"{ours * 1e3:.2f} ms",
        f"kyber-py {theirs * 1e3:.1f} ms",
        theirs / ours,
        10,
        at_least=True,
    )
    signing = max(instructions("sign", key, p256.DIGEST, heap=64 << 10) for key in p256.KEYS) / 1e6
    plain = statistics.median(map(p256.big_integer_instructions, p256.KEYS)) / 1e6
    yield Row(
        "P-256 signature, instructions", f"{signing:.1f}M", f"big integers {plain:.0f}M", signing, 50, "M"
    )


def link_rows():
    with tempfile.TemporaryDirectory() as folder, Simulation(folder) as simulation:
        line, payloads = link.line_bytes(simulation, "ml-kem-768")
        attested, invited = (link.smallest_heap(simulation, "ml-kem-768", attest) for attest in (True, False))
    yield Row("Smallest heap, relayed ML-KEM-768", f"{invited} KB", "", invited, 64, " KB")
    yield Row("Smallest heap, with attestation too", f"{attested} KB", "", attested, 64, " KB")
    yield Row("Bytes on the serial line", f"{line:,}", f"the payloads {payloads:,}", line / payloads, 1.6)


def fleet_rows(sizes):
    small, large = runs = [fleet.measure(size) for size in sizes]
    print(*runs, sep="\n")
    assert not any(run["lost"] or run["twice"] for run in runs), "a device was lost, or enrolled twice"
    before, after = (run["gateway ms each"] + run["CA ms each"] for run in runs)
    work = f"Processor time for each of {large['devices']:,} devices"
    yield Row(work, f"{after:.1f} ms", f"{before:.1f} ms at {small['devices']:,}", after / before, 1.2)
    memory = large["gateway MB idle"]
    yield Row(
        f"Gateway memory, {large['connected']:,} idle connections", f"{memory} MB", "", memory, 300, " MB"
    )


def chart(rows):
    """One bar for each row, as a share of what its target allows."""
    left, scale, height = 330, 300, 22 * len(rows) + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="780" height="{height}"',
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-weight="bold">Share of the budget used (shorter is better)</text>',
        f'<text x="{left + scale}" y="22" text-anchor="middle">target</text>',
        f'<path d="M{left + scale} 28V{height - 8}" stroke="black" stroke-dasharray="4"/>',
    ]
    for number, row in enumerate(rows):
        y, width = 36 + 22 * number, round(min(row.share, 1.45) * scale)
        colour, label = "#3b6ea5" if row.share <= 1 else "#c4452d", f"{row.share:.0%}"
        parts += [
            f'<text x="{left - 8}" y="{y + 12}" text-anchor="end">{row.work}</text>',
            f'<rect x="{left}" y="{y}" width="{width}" height="16" fill="{colour}"/>',
            f'<text x="{left + width - 4}" y="{y + 12}" text-anchor="end" fill="white">{label}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])


if __name__ == "__main__":
    sizes = [int(size) for size in sys.argv[1:]]
    with contextlib.redirect_stdout(sys.stderr):
        rows = [*client_rows(), *ca_rows(), *kernel_rows(), *link_rows(), *fleet_rows(sizes or [1000, 10000])]
    print("| Work | pkenroll | Peer | Result | Target | |", "|---|---|---|---|---|---|", *rows, sep="\n")
    if not sizes:
        (ROOT / "docs/performance.svg").write_text(chart(rows))
