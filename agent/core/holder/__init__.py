"""The owner of the key: order bytes, dialects, proofs, the CSR and packed statements."""
