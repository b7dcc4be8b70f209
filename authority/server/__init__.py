"""HTTPS in front of the ACME handlers, and the work that goes on between requests."""
