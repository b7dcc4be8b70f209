"""An ACME certificate authority that speaks pk-01."""
