"""Proving an email address (RFC 8823). It loads only for an order that names one."""
