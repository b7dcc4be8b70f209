"""Running handlers in turn, because threads that share the interpreter only slow each other."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

SLOT_SECONDS = 0.01

_T = TypeVar("_T")


class HandlerPool:
    """Up to `count` jobs have a turn. One that is slow, as a token or a disk can be, goes on without it."""

    def __init__(self, pool: Executor, count: int) -> None:
        self._pool = pool
        self._slots = asyncio.Semaphore(count)

    async def run(self, job: Callable[[], _T]) -> _T:
        async with self._slots:
            result = asyncio.get_running_loop().run_in_executor(self._pool, job)
            await asyncio.wait([result], timeout=SLOT_SECONDS)
        return await result
