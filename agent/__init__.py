"""The enrollment agent. The library is `pkenroll`; boards use `agent.device`."""
