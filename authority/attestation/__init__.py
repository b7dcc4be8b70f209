"""device-attest-01, and the attestation CA that certifies the keys it rests on."""
