import json

from cryptography import x509

from agent.simulator import demo, micropython
from tests.support import pkenroll, program


def test_the_demo_shows_each_step_the_certificate_and_the_same_secret_twice(tmp_path):
    program("micropython")
    result = pkenroll("demo", cwd=tmp_path)
    for step in ("real MicroPython", "pk-01: proved possession", "device-attest-01", "no CSR"):
        assert step in result.stderr
    assert "ML-KEM-768 (2.16.840.1.101.3.4.4.2)" in result.stdout
    sent, recovered = (line.split()[-1] for line in result.stdout.splitlines() if "Wi-Fi password" in line)
    assert sent == recovered
    assert list(tmp_path.iterdir()) == []


def test_the_demo_as_json():
    document = json.loads(pkenroll("demo", "--json").stdout)
    leaf, issuer = x509.load_pem_x509_certificates(document["chain"].encode())
    leaf.verify_directly_issued_by(issuer)
    assert document["verified"]


def test_the_demo_says_when_it_has_to_use_cpython(tmp_path, monkeypatch):
    (tmp_path / "micropython").write_text("#!/bin/sh\necho 6\n")  # as a build without native code answers
    (tmp_path / "micropython").chmod(0o755)
    monkeypatch.setattr("sys.executable", str(tmp_path / "python"))
    monkeypatch.setattr(micropython, "find_micropython", micropython.find_micropython.__wrapped__)
    said = []
    assert demo.run_demo(tmp_path / "demo", lambda _, what: said.append(what)).runtime == "cpython"
    assert any("runs on CPython" in line for line in said)
