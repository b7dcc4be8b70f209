"""The threads on which validations run, apart from those that answer requests."""

import concurrent.futures
import threading
from collections.abc import Callable, Hashable

from ..errors import try_later
from ..storage import audit

THREADS = 32
MAX_WAITING = 1000


class Workers:
    def __init__(self) -> None:
        self._pool = concurrent.futures.ThreadPoolExecutor(THREADS, "validator")
        self._running: set[Hashable] = set()
        self._lock = threading.Lock()

    def check_room(self) -> None:
        if len(self._running) >= MAX_WAITING:
            raise try_later("too many validations are waiting")

    def run(self, name: Hashable, job: Callable[[], None], patience: float) -> None:
        """Start a job unless one of this name is under way, and wait a little for it."""
        with self._lock:
            if name in self._running:
                return
            self._running.add(name)
        concurrent.futures.wait([self._pool.submit(self._work, name, job)], patience)

    def _work(self, name: Hashable, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception:
            # The challenge stays processing, and a later poll starts it again.
            audit.log.exception("validation_interrupted")
        finally:
            with self._lock:
                self._running.discard(name)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
