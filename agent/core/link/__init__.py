"""The link between a device and its gateway, as docs/link.md specifies it: portable, with no I/O."""

__all__: "list[str]" = []
