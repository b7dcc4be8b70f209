"""The route by which a load balancer learns whether this replica can issue."""

import threading
import time
import weakref

from ..acme import leaves
from ..acme.request import Reply, Request, Service
from ..context import Authority
from ..errors import try_later
from ..storage.schema import facts

# Anyone may ask, and each check costs a commit and a signature.
CHECK_SECONDS = 1


class _Health:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.checked = float("-inf")
        self.is_well = False


_of_service: weakref.WeakKeyDictionary[Service, _Health] = weakref.WeakKeyDictionary()


def answer(request: Request) -> Reply:
    health = _of_service.setdefault(request.service, _Health())
    # While one request checks, the others get the last result: a database that hangs holds one thread.
    if time.monotonic() - health.checked >= CHECK_SECONDS and health.lock.acquire(blocking=False):
        try:
            _check(request.ca)
        except Exception:
            health.is_well = False
            raise
        else:
            health.is_well = True
        finally:
            health.checked = time.monotonic()
            health.lock.release()
    if not health.is_well:
        raise try_later("the CA cannot use its database or its issuing key; its log says why")
    return Reply({"status": "ok"}, headers={"Cache-Control": "no-store"})


def _check(ca: Authority) -> None:
    with ca.database.writing() as connection:  # a standby, or a full disk, still answers reads
        connection.execute(facts.update().where(facts.c.name == "crl_number").values(value=facts.c.value))
    ca.issuers[leaves.usable_issuer(ca)[0]].check()
