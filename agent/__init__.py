"""The enrollment agent. The library is `agent.host`; boards use `agent.device`."""
