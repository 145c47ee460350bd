"""A step's outcome, a refusal included, is decided once."""

import asyncio
import signal
from datetime import timedelta

import psycopg
import pytest

from stepwell import Refused, StepwellError, step
from stepwell.testing import Database, eventually
from tests.apps.ledger import add, gate, lines, switch
from tests.conftest import failure_of
from tests.faults.postgres import by_way_of, port_of
from tests.faults.proxy import Proxy

# Opening 100 connections takes a busy machine longer than a step's usual timeout.
patient_add = step(name="add", timeout=timedelta(minutes=2))(add.function)


@pytest.mark.slow
@pytest.mark.parametrize("isolation", ["read committed", "serializable"])
async def test_of_100_racing_attempts_one_commits_and_all_get_its_result(database, isolation):
    database.sql(f"ALTER DATABASE {database.url.rpartition('/')[2]} SET default_transaction_isolation = '{isolation}'")
    with gate(database, "+a"):
        attempts = [asyncio.create_task(database.run(patient_add, "a", key="raced")) for _ in range(100)]
        blocked = (
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
        )
        await eventually(lambda: database.value(blocked) == 100, what="all are in the race")

    assert await asyncio.gather(*attempts) == ["A"] * 100
    assert (lines(database), database.journal("test"), database.events()) == (["+a"], ["add@raced"], ["Written.v1"])


async def test_a_unique_constraint_guards_the_journal(database):
    await database.run(add, "a")

    with pytest.raises(psycopg.errors.UniqueViolation):
        database.sql("INSERT INTO stepwell.journal (saga_id, key, outcome) VALUES ('test', 'add#1', 'committed')")


@pytest.mark.parametrize(("action", "error"), [("refuse", Refused), ("constraint", StepwellError)])
async def test_a_no_stands_though_the_step_would_now_succeed(database, action, error):
    switch(database, "+a", action)
    with pytest.raises(error) as first:
        await database.run(add, "a", key="k")
    switch(database, "+a", None)

    with pytest.raises(error) as second:
        await database.run(add, "a", key="k")

    assert (second.value.message, lines(database)) == (first.value.message, [])


async def test_a_commit_whose_acknowledgement_is_lost_is_not_repeated(database):
    with Proxy(port_of(database.url)) as proxy:
        proxy.lose_acknowledgements = 2
        unlucky = Database(by_way_of(database.url, proxy.port), database.app)

        assert await unlucky.run(add, "a") == "A"
        await unlucky.undo()

    assert (proxy.acknowledgements_lost, lines(database)) == (2, ["+a", "-a"])


@pytest.mark.parametrize("point", ["after add#2", "after undo:add#1", "after saga:undone"])
async def test_a_refusal_and_its_undo_stand_when_temporal_never_heard_of_them(empty_stage, spawn, point):
    database = empty_stage.database
    switch(database, "+b", "refuse")
    handle = await empty_stage.start("Play", ["add a", "add b", "add c"], task_timeout=timedelta(seconds=2))
    first = spawn(empty_stage, signal_at=point)
    await eventually(lambda: first.exit_code == -signal.SIGKILL)
    switch(database, "+b", None)
    spawn(empty_stage)

    assert (await failure_of(handle)).message == "switched_off: +b"
    assert (lines(database), database.status("test")) == (["+a", "-a"], "undone")
