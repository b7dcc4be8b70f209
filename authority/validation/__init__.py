"""The challenges that reach out to the network."""
