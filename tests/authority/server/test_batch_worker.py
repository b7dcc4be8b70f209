"""Group commit on SQLite."""

import asyncio
import contextlib
import logging
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from authority.errors import Unavailable
from authority.server import batch_worker
from authority.storage import audit, database
from authority.storage.statements import set_fact
from tests.support.ca import Ca


@pytest.fixture
def ca(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(batch_worker, "BATCH_SECONDS", 600)
    caplog.set_level(logging.INFO, "pkenroll")
    with Ca(tmp_path).open() as opened:
        yield opened


def committed(ca):
    with contextlib.closing(sqlite3.connect(ca.database.file)) as other:
        return [name for (name,) in other.execute("SELECT name FROM facts WHERE name LIKE 'job%' ORDER BY 1")]


def run_together(ca, *values):
    """Each job stores a value. Returns its error, or what was committed when its reply could go out."""

    def job(number, value):
        with ca.database.writing() as connection:
            audit.record(connection, 0, f"job{number}")
            set_fact(connection, f"job{number}", "")
            set_fact(connection, f"job{number}", value(connection) if callable(value) else value)

    async def reply(worker, number, value):
        await worker.run(lambda: job(number, value))
        return committed(ca)

    async def main(pool):
        worker = batch_worker.BatchWorker(pool, ca.database)
        return await asyncio.gather(
            *(reply(worker, *each) for each in enumerate(values)), return_exceptions=True
        )

    with ThreadPoolExecutor(2) as pool:
        return asyncio.run(main(pool))


def watch_commits(monkeypatch, on_commit):
    execute = database.execute_plain

    def watching(connection, text):
        if text == "COMMIT":
            on_commit()
        execute(connection, text)

    monkeypatch.setattr(database, "execute_plain", watching)


def test_jobs_share_one_commit_before_any_reply_and_one_that_fails_is_left_out(ca, monkeypatch, caplog):
    commits = []
    watch_commits(monkeypatch, lambda: commits.append(committed(ca)))
    first, failed, last = run_together(ca, "a", lambda _: 1 / 0, "c")
    assert first == last == ["job0", "job2"] == caplog.messages
    assert isinstance(failed, ZeroDivisionError)
    assert commits == [[]]


def test_when_the_commit_fails_every_job_fails_and_nothing_is_logged(ca, monkeypatch, caplog):
    def fail():
        raise Unavailable("the disk is gone")

    with monkeypatch.context() as patched:
        watch_commits(patched, fail)
        assert [type(each) for each in run_together(ca, "a", "b")] == [Unavailable] * 2
    assert committed(ca) == caplog.messages == []
    assert run_together(ca, "a") == [["job0"]]


def test_when_sqlite_rolls_a_group_back_no_job_in_it_succeeds(ca):
    def interrupt(connection):
        connection.exec_driver_sql("ROLLBACK")
        raise Unavailable("the disk is full")

    assert [type(each) for each in run_together(ca, "a", interrupt, "c")] == [Unavailable] * 3
    assert committed(ca) == []
