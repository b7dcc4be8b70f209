"""A CA, a gateway and devices on loopback."""
