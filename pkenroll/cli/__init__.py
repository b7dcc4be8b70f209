"""The `pkenroll` command: each module parses, calls and prints."""
