"""Checkpoints are append-only and gapless, and ordered by sequence number and never by a clock."""

import os
import shutil
import signal
from datetime import timedelta

import pytest

from stepwell.testing import eventually
from tests.apps.ledger import add, lines, switch
from tests.conftest import BIN, ROOT, failure_of, servers_of
from tests.faults.temporal import paused
from tests.guarantees.chain import whole_chain


async def test_every_commit_appends_one_checkpoint_and_changes_no_earlier_one(stage):
    database = stage.database
    switch(database, "+r", "refuse")
    script = [[f"add {n}" for n in range(8)], "try add r", "ask x", "mirror m", "pause", "continue", "refuse"]
    handle = await stage.start("Play", script, start_signal="approve")
    await paused(handle)
    versions = "SELECT checkpoint_id, xmin::text FROM checkpoints ORDER BY checkpoint_id"
    before = database.sql(versions)
    await handle.signal("go")
    await failure_of(handle)

    chain = whole_chain(database)
    assert len(chain) == 8 + 1 + 2 + 1 + 1 + 8 + 1
    assert database.sql(versions)[: len(before)] == before
    assert [link.checkpoint["channel_values"]["lines"] for link in chain][:9] == [1, 2, 3, 4, 5, 6, 7, 8, 8]
    assert [bool(link.metadata["pending"]) for link in chain[8:11]] == [False, True, False]


async def test_the_order_holds_when_the_databases_clock_has_gone_back(database):
    await database.run(add, "a")
    future = "2fffffff-ffff-6fff-8000-000000000000"
    for table in ("checkpoints", "stepwell.sagas"):
        database.sql(f"UPDATE {table} SET checkpoint_id = %s", future)

    await database.run(add, "b")
    await database.run(add, "c")

    assert [link.checkpoint["channel_values"]["last"] for link in whole_chain(database)] == ["+a", "+b", "+c"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("faketime"), reason="faketime is not installed")
async def test_the_order_holds_when_workers_clocks_are_minutes_apart_and_go_backwards(empty_stage, background):
    database = empty_stage.database
    script = ["add a", "ask x 600", "add b", "pause", "slow c", "refuse"]
    handle = await empty_stage.start("Play", script, task_timeout=timedelta(seconds=2))

    def worker(offset):
        words = ["faketime", "-m", "--exclude-monotonic", "-f", offset, BIN / "stepwell", "worker"]
        return background(*words, "--app", "tests.apps.play:app", cwd=ROOT, **servers_of(empty_stage))

    ahead = worker("+20m")
    await empty_stage.waiting()
    await handle.signal("approve")
    await eventually(lambda: "+b" in lines(database))
    os.killpg(ahead.pid, signal.SIGKILL)
    worker("-20m")
    await handle.signal("go")

    assert (await failure_of(handle)).message == "scripted"
    assert lines(database) == ["+a", "+b", "+c", "-c", "-b", "-a"]
    times = [link.checkpoint["ts"] for link in whole_chain(database)]
    assert times == sorted(times)
