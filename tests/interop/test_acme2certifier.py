"""The agent against a second CA that has renewal information."""

import datetime
import json

from tests.support.agent import Agent, wire
from tests.support.ca_acme2certifier import acme2certifier

__all__ = ["wire"]


def test_the_agent_follows_acme2certifiers_renewal_window(tmp_path, wire):
    def undated(exchange):
        del exchange.response.headers["date"]  # its clock cannot be moved, so the agent's must count

    (tmp_path / "www").mkdir()
    with acme2certifier(tmp_path) as peer:
        agent = Agent(tmp_path / "state", peer, id=["meter.plant.example"], agree_tos=True)
        agent.enroll(webroot=tmp_path / "www", contact=["ops@plant.example"])
        first, wire.after = agent.store.live().certificate().identifier, undated

        agent.clock.lead = 23 * 86400  # past when the agent would renew by itself
        assert not agent.renew()
        window = wire.log[-1].document["suggestedWindow"]
        assert wire.log[-1].url.endswith(first)
        assert window["start"] <= agent.health().next_renewal <= window["end"]

        agent.clock.lead += (
            datetime.datetime.fromisoformat(agent.health().next_renewal).timestamp() - agent.clock.now() + 1
        )
        assert agent.renew()
    assert json.loads(wire.sent("newOrder")[-1].payload)["replaces"] == first
