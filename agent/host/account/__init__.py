"""A host's accounts at a CA: their keys, and moving them to a new address."""
