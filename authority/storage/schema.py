"""The tables. Times are Unix seconds; identifiers are written `type:value`.

A fingerprint is the hex SHA-256 of a key's SubjectPublicKeyInfo.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData()


def _key(name: str) -> Column[str]:
    return Column(name, Text, primary_key=True)


def _required(name: str, kind: Any = Text) -> Column[Any]:
    return Column(name, kind, nullable=False)


facts = Table("facts", metadata, _key("name"), _required("value"))

invitations = Table(
    "invitations",
    metadata,
    _key("kid"),
    _required("mac_key", LargeBinary),
    _required("patterns"),
    Column("uses_left", Integer),
    Column("expires", BigInteger),
    _required("created", BigInteger),
    Column("recovers", Text),  # the account whose place its own account takes
)

accounts = Table(
    "accounts",
    metadata,
    _key("id"),
    Column("thumbprint", Text, nullable=False, unique=True),
    _required("spki", LargeBinary),
    _required("status"),
    _required("contact"),
    Column("invitation", Text),
    Column("binding", Text),
    _required("created", BigInteger),
    Column("recovered_by", Text),
    sqlite_with_rowid=False,
)

# An order's authorizations and challenges are in its document, so one row lock covers all of its state.
orders = Table(
    "orders",
    metadata,
    _key("id"),
    _required("account"),
    _required("dialect"),
    _required("status"),
    _required("expires", BigInteger),
    _required("document"),
    Index("orders_of_account", "account", "id"),
    Index("orders_by_status", "status", "expires"),
)

# What an account has shown by a challenge. `key` is the key that a -05 proof binds, as it was received.
# After an attestation, `evidence` is the serial number of the attestation certificate.
validations = Table(
    "validations",
    metadata,
    _key("account"),
    _key("identifier"),
    _key("order_id"),
    _required("challenge"),
    _required("key"),
    _required("evidence"),
    _required("validated", BigInteger),
    _required("expires", BigInteger),
    Index("validations_by_expiry", "expires"),
)

# One row for each mail that an order may cause. A stranger was never issued the address that it asks for.
challenge_mails = Table(
    "challenge_mails",
    metadata,
    _key("order_id"),
    Column("position", Integer, primary_key=True),
    _required("account"),
    _required("mailbox"),
    _required("is_stranger", Boolean),
    _required("created", BigInteger),
    _required("expires", BigInteger),
    Column("token_hash", Text, index=True),
    Column("replied", BigInteger),
    Column("refusal", Text),
)

certificates = Table(
    "certificates",
    metadata,
    _key("serial"),
    _required("issuer", Integer),
    _required("account"),
    _required("identifiers"),
    _required("key_type"),
    _required("not_before", BigInteger),
    _required("not_after", BigInteger),
    _required("der", LargeBinary),
    Column("replaced_by", Text),
    Column("fingerprint", Text),
    Column("key_proven", Boolean),  # by a fresh proof, and not by a CSR; version 1 did not record it
    Index("certificates_by_start", "not_before", "serial"),
    Index("certificates_of_key", "fingerprint"),
    Index("certificates_of_account", "account"),
)

# Once the operator has `released` a name, that certificate no longer keeps other accounts from it.
certified = Table(
    "certified",
    metadata,
    _key("identifier"),
    _key("serial"),
    Column("released", BigInteger),
    sqlite_with_rowid=False,
)

# One row for each identifier that is blocked or was ever certified: what it was issued last,
# whatever the clock said.
devices = Table(
    "devices",
    metadata,
    _key("identifier"),
    Column("signing_serial", Text),
    Column("kem_serial", Text),
    Column("signing_retired", BigInteger),
    Column("kem_retired", BigInteger),
    Column("proved_by", Text),
    # The rest is a summary of the certificates that are not retired: see device_records.
    Column("standing", Integer),
    Column("starts", BigInteger),
    Column("due", BigInteger),
    Column("ends", BigInteger),
    Column("oldest_issuer", Integer),
    Column("newest_issuer", Integer),
    Index(
        "devices_by_end", "standing", "ends", "identifier", "due", "starts", "oldest_issuer", "newest_issuer"
    ),
    sqlite_with_rowid=False,
)

device_activity = Table(
    "device_activity",
    metadata,
    _key("identifier"),
    Column("heard", BigInteger),
    Column("failed", BigInteger),
    Column("failure_type", Text),
    Column("failure_detail", Text),
    Column("failure_account", Text),
    sqlite_with_rowid=False,
)

revocations = Table(
    "revocations",
    metadata,
    _key("serial"),
    _required("issuer", Integer),
    _required("time", BigInteger),
    _required("reason", Integer),
    _required("not_after", BigInteger),
    Index("revocations_by_issuer", "issuer", "not_after"),
)

owners = Table(
    "owners",
    metadata,
    _key("identifier"),
    _required("account"),
    Index("owners_by_account", "account"),
    sqlite_with_rowid=False,
)

# `subject` is an identifier, or `key:` and the fingerprint of a compromised key.
# A colon and an account follow that, if the key is blocked for that account alone.
blocks = Table("blocks", metadata, _key("subject"), _required("time", BigInteger))

spent_nonces = Table("spent_nonces", metadata, Column("nonce", LargeBinary, primary_key=True))

# The id starts with the real time in nanoseconds, so it sorts the log without a counter shared by replicas.
audit_log = Table(
    "audit_log",
    metadata,
    _key("id"),
    _required("time", BigInteger),
    _required("event"),
    _required("details"),
    sqlite_with_rowid=False,
)

# One row for each identifier in a certificate. Keys appear as their fingerprints.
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
    Column("folded_serial", Text, index=True),
)

# The factory key that has earned each name, until the operator releases it.
factory_keys = Table(
    "factory_keys",
    metadata,
    _key("identifier"),
    Column("key", Text, nullable=False, index=True),
    Column("folded_serial", Text, index=True),
    sqlite_with_rowid=False,
)

# Flashing stations, which may ask for attestation certificates.
stations = Table(
    "attestation_stations",
    metadata,
    Column("name", Text, primary_key=True),
    Column("token_hash", Text, nullable=False, unique=True),
    Column("patterns", Text, nullable=False),
    Column("may_replace", Boolean, nullable=False),
    Column("expires", BigInteger),
)
