"""What version 2 of a CA's folder adds, read from its stored sample."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import authority
from tests.support.ca_client import Client
from tests.support.ca_sample import NOW, seeded
from tests.support.company import command_json, each_root, enrolled, saved_crls, verify
from tests.support.factory import Certified


def test_its_two_roots_its_factory_key_and_its_recoveries_still_hold(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "samples" / "v2", tmp_path / "ca")
    ca = SimpleNamespace(folder=folder, root=folder / "root.pem")
    old_root, new_root = each_root(ca, tmp_path)
    maker, serial = Certified("CN=Maker", key=seeded(3)), "permanent-identifier:PLANT-1"
    assert command_json(ca, "devices", "retired.plant.example")["devices"][0]["state"] == "retired"
    with authority.running(folder, clock=lambda: NOW + 60) as url:
        Client(url, new_root, seeded(5)).register().refused("unauthorized", "revoked")
        client = Client(url, old_root)
        client.register(authority.Invitation(**json.loads((folder / "client.json").read_text())["recovery"]))
        Client(url, new_root, seeded(6)).register().refused("unauthorized", "revoked")
        device = enrolled(client, tmp_path, "lost.plant.example")
        assert "another factory key" in maker.device("PLANT-1").refusal(client, serial)
        assert b"permanent-identifier:PLANT-1" in maker.device("PLANT-1", key=seeded(4)).enroll(
            client, serial
        )
    assert "issuer 2" in device.leaf.issuer.rfc4514_string()
    for root in (old_root, new_root):
        assert verify(device.chain, root, "-attime", NOW + 60) == "OK"
    assert saved_crls(ca, tmp_path).read_text().count("BEGIN X509 CRL") == 4
