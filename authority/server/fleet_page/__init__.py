"""A read-only page about the fleet, on a listener of its own."""
