"""Keys, names, proofs and certificates, with no database and no settings."""
