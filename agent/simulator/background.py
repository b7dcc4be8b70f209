"""An event loop on a thread, so that a simulation is driven from ordinary code."""

import asyncio
import threading
from collections.abc import Coroutine
from typing import TypeVar

_T = TypeVar("_T")


class Background:
    def __init__(self) -> None:
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self.loop = self._runner.get_loop()
        self._thread = threading.Thread(target=self._run, name="pkenroll-simulation", daemon=True)
        self._thread.start()

    def call(self, work: Coroutine[object, object, _T]) -> _T:
        """From any other thread."""
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def start(self, work: Coroutine[object, object, None]) -> "asyncio.Task[None]":
        async def create() -> "asyncio.Task[None]":
            return asyncio.create_task(work)

        return self.call(create())

    def close(self) -> None:
        """Cancel whatever still runs, and wait for its clean-up."""
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()

    def _run(self) -> None:
        with self._runner:
            self.loop.run_forever()


async def finish(task: "asyncio.Task[None] | None") -> None:
    if task:
        task.cancel()
        await asyncio.wait([task])
