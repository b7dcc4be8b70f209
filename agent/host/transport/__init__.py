"""HTTPS to the CA, directly or through a proxy."""
