"""Keeping each connected device's certificates fresh."""
