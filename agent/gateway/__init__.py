"""The gateway: it runs the ACME flow for devices that reach it over a serial line or TCP."""

__all__: list[str] = []
