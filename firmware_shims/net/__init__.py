"""A board's network: HTTP, TLS, sockets, SNTP and Wi-Fi."""
