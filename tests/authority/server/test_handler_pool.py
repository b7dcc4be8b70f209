import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from authority.server import handler_pool


def run_together(*jobs):
    async def main(pool):
        shared = handler_pool.HandlerPool(pool, 1)
        return await asyncio.gather(*map(shared.run, jobs), return_exceptions=True)

    with ThreadPoolExecutor(4) as pool:
        return asyncio.run(main(pool))


def test_jobs_that_end_within_their_turn_never_overlap(monkeypatch):
    monkeypatch.setattr(handler_pool, "SLOT_SECONDS", 60)
    steps = []

    def job():
        steps.append("start")
        time.sleep(0.02)
        steps.append("end")

    run_together(job, job, job)
    assert steps == ["start", "end"] * 3


def test_a_job_that_is_stuck_or_fails_holds_up_no_other():
    released = threading.Event()
    stuck, failed, _ = run_together(lambda: released.wait(60), lambda: 1 / 0, released.set)
    assert stuck is True
    assert isinstance(failed, ZeroDivisionError)
