"""Factory certificates (IEEE 802.1AR) and those of an earlier CA, which earn a name by device-attest-01."""
