"""The attestation certificates that were issued, and the stations that may ask for more."""

from sqlalchemy import BigInteger, Boolean, Column, LargeBinary, Table, Text

from ..storage.schema import metadata

# One row for each identifier in a certificate. Keys appear as the hex SHA-256 of their SubjectPublicKeyInfo.
attestations = Table(
    "attestations",
    metadata,
    Column("identifier", Text, primary_key=True),
    Column("serial", Text, primary_key=True, index=True),
    Column("format", Text, nullable=False),
    Column("attestation_key", Text, nullable=False, index=True),
    Column("endorsement_key", Text),
    Column("certificate", LargeBinary, nullable=False),
    Column("issued", BigInteger, nullable=False),
    Column("revoked", BigInteger),
)

stations = Table(
    "attestation_stations",
    metadata,
    Column("name", Text, primary_key=True),
    Column("token_hash", Text, nullable=False, unique=True),
    Column("patterns", Text, nullable=False),
    Column("may_replace", Boolean, nullable=False),
    Column("expires", BigInteger),
)
