"""`pkenroll ca` and its commands."""
