"""The gateway's side of the CA: its accounts, their keys, and one client for every device."""
