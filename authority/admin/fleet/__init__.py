"""The fleet, as the operator sees it: one entry for each identifier, and not for each certificate."""
