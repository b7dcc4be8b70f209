"""Whether an account's report that a key is compromised may cost other accounts that key.

A copied CSR earns a certificate, and a name's next holder may revoke the last one's. Neither shows that
the reporter ever had the key.
"""

import json
from typing import Any

from sqlalchemy import Connection, Row

from ..pki.identifiers import Identifier
from ..storage import certificate_records, factory_records
from ..storage.schema import certificates

_ROW = certificates.c


def counts_for_everyone(connection: Connection, account: str, reported: Row[Any]) -> bool:
    """Call it with the policy lock held for a change."""
    is_own, key = account == reported.account, certificate_records.fingerprint(reported.der)
    if is_own and (reported.key_proven or certificate_records.is_kem(reported.key_type)):
        return True
    names = set(json.loads(reported.identifiers))
    if set(factory_records.names_of(connection, key)) - names:
        return False
    query = certificate_records.ALL.where(_ROW.fingerprint == key, _ROW.account != account)
    others = [set(json.loads(row.identifiers)) for row in connection.execute(query) if row.revoked is None]
    if all(theirs <= names for theirs in others):
        return True  # the key serves no name that the reporter lacks
    # Could it come from the request for another account's certificate, or be that certificate? A CSR must
    # have each of its order's names, but for those of devices. A copy may be used before its original.
    requested = {name for name in names if not Identifier.stored(name).is_device}
    return not any(requested <= theirs for theirs in others)
