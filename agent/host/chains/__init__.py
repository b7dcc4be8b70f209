"""Building a certification path, and checking a chain before it goes live."""
