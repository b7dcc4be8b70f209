"""How the gateway reaches a device: serial ports, TCP, frames and sessions."""
