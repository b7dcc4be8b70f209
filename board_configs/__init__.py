"""The boards that pkenroll can be built for, as data."""
