"""The [limits] section."""

from dataclasses import dataclass, fields

from hsm.userfiles.settings import Table


@dataclass(frozen=True)
class Limits:
    """Each replica counts for itself. Rates are per minute, and a minute's worth may come at once."""

    requests_per_address: int = 300_000
    accounts_per_address: int = 12_000
    orders_per_account: int = 30_000
    connections: int = 10_000
    waiting_requests: int = 2_000
    idle_seconds: int = 75


def read_limits(top: Table) -> Limits:
    names = [each.name for each in fields(Limits)]
    table = top.table("limits", names)
    return Limits(**{name: table.integer(name, 1, 1) for name in names if name in table})
