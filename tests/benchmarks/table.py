"""`make bench`: every target beside its peer, in one run. Prints a table, and draws docs/performance.svg.

`python -m tests.benchmarks.table mlkem pico` runs only those groups, and leaves the chart alone.
"""

import contextlib
import sys
import tempfile

from agent.simulator import Simulation
from tests.benchmarks import ca_throughput, clients, fleet, fleet_view, growth, link, mlkem, p256, pico
from tests.benchmarks.row import Row
from tests.support import ROOT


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


def link_rows():
    with tempfile.TemporaryDirectory() as folder, Simulation(folder) as simulation:
        line, payloads = link.line_bytes(simulation, "ml-kem-768")
    yield Row("Bytes on the serial line", f"{line:,}", f"the payloads {payloads:,}", line / payloads, 1.6)


def fleet_rows(sizes=(1000, 10000)):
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
    left, scale, height = 520, 300, 22 * len(rows) + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="970" height="{height}"',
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


GROUPS = {
    "clients": client_rows,
    "mlkem": mlkem.rows,
    "p256": p256.rows,
    "pico": pico.rows,
    "link": link_rows,
    "gateway": fleet_rows,
    "ca": ca_throughput.rows,
    "growth": growth.rows,
    "fleet-view": fleet_view.rows,
}

if __name__ == "__main__":
    rows = []
    with contextlib.redirect_stdout(sys.stderr):
        for name in sys.argv[1:] or GROUPS:
            for row in GROUPS[name]():
                print(row, flush=True)
                rows.append(row)
    print("| Work | pkenroll | Peer | Result | Target | |", "|---|---|---|---|---|---|", *rows, sep="\n")
    if not sys.argv[1:]:
        (ROOT / "docs/performance.svg").write_text(chart(rows))
