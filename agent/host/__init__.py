"""The agent on CPython."""
