"""The example alerts, run by Prometheus's own tool on what a real CA exports."""

import json
import re
import subprocess

from tests.support import CACHE, ROOT, missing
from tests.support.ca_fleet import Fleet

PROMTOOL = CACHE / "promtool" / "promtool"


def assert_firing(folder, series, alerts):
    """After a day of these series, from two replicas."""
    if not PROMTOOL.exists():
        missing("promtool (make components)")
    inputs = [
        {"series": f'{name}{{job="ca",instance="{replica}",{labels}}}', "values": values}
        for name, labels, values in series
        for replica in "ab"
    ]
    query = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "24h",
        "exp_samples": [{"labels": f'{{alertname="Pkenroll{name}"}}', "value": 1} for name in alerts],
    }
    test = {
        "rule_files": [str(ROOT / "packaging" / "pkenroll-alerts.yml")],
        "evaluation_interval": "5m",
        "tests": [{"interval": "1m", "input_series": inputs, "promql_expr_test": [query]}],
    }
    (folder / "test.json").write_text(json.dumps(test))
    result = subprocess.run([PROMTOOL, "test", "rules", folder / "test.json"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def scraped(ca):
    text = ca.get("/metrics", port=ca.metrics_port).body.decode()
    found = re.findall(
        r"(?m)^(pkenroll_ca_(?:devices|issuer_expiry_seconds|requests_total))(?:{(.*)})? (\S+)$", text
    )
    return [(name, labels, f"{float(value):.0f}+0x1440") for name, labels, value in found]


def test_each_alert_fires_for_its_fault_and_none_for_a_healthy_ca(tmp_path):
    with Fleet(tmp_path / "ca") as ca:
        healthy = scraped(ca)
        troubled = scraped(ca.populate())
    assert_firing(tmp_path, healthy, [])
    assert_firing(tmp_path, troubled, ["DevicesOverdue", "DevicesExpired", "DevicesRevoked"])
    failing = [
        ("pkenroll_ca_requests_total", 'status="503"', "0+1x1440"),
        ("pkenroll_ca_issuer_expiry_seconds", "", f"{100 * 86400}+0x1440"),
    ]
    assert {name for name, *_ in failing} <= {name for name, *_ in troubled}
    assert_firing(tmp_path, failing, ["FleetUnknown", "CaFailing", "IssuerEnding"])
