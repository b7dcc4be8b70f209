"""The ACME conversation and the holder of the key: portable, with no I/O of its own."""

__all__: "list[str]" = []
