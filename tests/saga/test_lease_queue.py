"""Waiters get a lease in order and are woken when it is free, and one that has died holds nobody up for long."""

import asyncio
import json
from dataclasses import replace

import pytest
from sqlalchemy.ext.asyncio import create_async_engine
from temporalio.client import WorkflowHandle
from temporalio.service import RPCError, RPCStatusCode

from stepwell.testing import eventually
from stepwell.timing import retry
from tests.apps import leasing
from tests.apps.leasing import holders, holding, queued, waiters
from tests.apps.ledger import create_tables, lines
from tests.conftest import command, servers_of
from tests.faults.temporal import events_of, has_event, paused, reset, reset_points, retrying, worker_of

HOLD = ["lease room 600 - pause"]


@pytest.fixture
def stepwell_app():
    return leasing.app


@pytest.fixture
def only_signals(monkeypatch):
    """No waiter checks the queue within the test, so only a signal can wake one."""
    monkeypatch.setattr(retry, "LEASE_CHECK", retry.Backoff(300, 300))


@pytest.fixture
def quick_checks(monkeypatch):
    monkeypatch.setattr(retry, "LEASE_CHECK", retry.Backoff(0.1, 0.1))


def visit(name):
    return [f"lease room 600 - add_{name}"]


async def results(*handles):
    async with asyncio.timeout(45):
        return await asyncio.gather(*(handle.result() for handle in handles))


def status_of(database, saga_id):
    return database.value("SELECT status FROM stepwell.lease_waiters WHERE saga_id = %s", saga_id)


async def pass_over(database, saga_id):
    """Let a waiter's two wake-ups go unanswered, without waiting for their time to pass."""
    for status in ("woken", "reminded"):
        await eventually(lambda status=status: status_of(database, saga_id) == status)
        database.sql("UPDATE stepwell.lease_waiters SET due_at = due_at - interval '31 s' WHERE saga_id = %s", saga_id)


@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
async def test_a_release_wakes_the_waiters_in_order_and_leaves_no_rows(empty_stage, only_signals, driver):
    stage, url = empty_stage, empty_stage.database.url.replace("postgresql", f"postgresql+{driver}")
    engine = create_async_engine(url, isolation_level="REPEATABLE READ")
    async with worker_of(stage, database=engine):
        holder = await holding(stage, "holder", HOLD)
        handles = [await queued(stage, name, visit(name)) for name in "dbeac"]
        await holder.signal("go")
        await results(*handles)
    await engine.dispose()

    assert lines(stage.database) == ["+d", "+b", "+e", "+a", "+c"]
    assert (stage.database.sql("TABLE stepwell.leases"), waiters(stage.database)) == ([], [])


async def test_a_saga_that_asks_again_at_once_goes_behind_the_waiters(stage, only_signals):
    holder = await holding(stage, "holder", [*HOLD, *visit("again")])
    waiter = await queued(stage, "waiter", visit("waiter"))
    await holder.signal("go")
    await results(holder, waiter)

    assert lines(stage.database) == ["+waiter", "+again"]


@pytest.mark.parametrize("how", ["cancel", "timeout", "cancel of the task", "continue-as-new", "failure", "end"])
async def test_a_waiter_that_leaves_wakes_the_one_that_it_held_up(stage, only_signals, how):
    wait = "background lease room 600 - add_never"
    scripts = {
        "cancel": visit("never"),
        "timeout": ["try lease room 600 2 add_never"],
        "cancel of the task": [wait, "pause", "drop-background", "pause"],
        "continue-as-new": [wait, "pause", "continue", "pause"],
        "failure": [wait, "pause", "refuse"],
        "end": [wait, "pause"],
    }
    await holding(stage, "holder", ["share room 2 pause"])
    leaving = await queued(stage, "leaving", scripts[how])
    behind = await queued(stage, "behind", ["share room 2 add_behind"])
    if how != "timeout":
        await (leaving.cancel() if how == "cancel" else leaving.signal("go"))
    await results(behind)

    assert (lines(stage.database), waiters(stage.database)) == (["+behind"], [])


@pytest.mark.parametrize("ending", [[], ["refuse"], ["continue", "pause"]])
async def test_a_saga_that_ends_while_another_task_holds_a_lease_gives_it_up(stage, only_signals, ending):
    holder = await holding(stage, "holder", ["background lease room 600 - until_600_pause", "ask end", *ending])
    waiter = await queued(stage, "waiter", visit("a"))
    await holder.signal("approve")

    assert await results(waiter) == [[["A"]]]


async def test_a_waiter_takes_a_lease_when_it_runs_out(stage):
    stage.database.sql("INSERT INTO stepwell.leases VALUES ('room', 'dead', 'key', '1 s', now() + '1 s')")

    assert await results(await stage.start("Play", visit("a"))) == [[["A"]]]


async def test_a_waiter_that_moves_up_sees_the_lease_run_out(stage, only_signals):
    await holding(stage, "holder", HOLD)
    first, second = [await queued(stage, name, visit(name)) for name in "ab"]
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp() + '1.5 s'")
    await first.cancel()

    assert await results(second) == [[["B"]]]


async def test_a_terminated_holder_is_not_waited_for(stage, quick_checks):
    holder = await holding(stage, "holder", HOLD)
    waiter = await queued(stage, "waiter", visit("a"))
    await holder.terminate()

    assert await results(waiter) == [[["A"]]]


async def test_a_terminated_holder_keeps_the_lease_while_its_effect_is_in_flight(stage, world, quick_checks):
    reply = asyncio.Event()
    world.scripts["pay p"] = [reply.wait]
    holder = await holding(stage, "holder", ["lease room 600 - pay_p"])
    await eventually(lambda: world.requests)
    stage.database.sql("UPDATE stepwell.leases SET expires_at = expires_at - interval '5 s'")
    await holder.terminate()
    waiter = await queued(stage, "waiter", visit("a"))
    await retrying(waiter)
    assert holders(stage.database) == ["holder"]
    reply.set()

    assert await results(waiter) == [[["A"]]]


async def test_terminated_waiters_are_dropped_at_their_turn(stage, only_signals):
    holder = await holding(stage, "holder", HOLD)
    *dead, last = [await queued(stage, name, visit(name)) for name in "abcd"]
    for handle in dead:
        await handle.terminate()
    await holder.signal("go")
    await results(last)

    assert (lines(stage.database), waiters(stage.database)) == (["+d"], [])


async def test_a_waiter_without_a_worker_is_passed_over_and_is_first_when_it_is_back(stage, quick_checks):
    elsewhere = replace(stage, app=replace(stage.app, task_queue="elsewhere"))
    holder = await holding(stage, "holder", HOLD)
    async with worker_of(elsewhere, max_cached_workflows=0):
        away = await queued(elsewhere, "away", visit("away"))
        await has_event(away, "TIMER_STARTED")
    second = await queued(stage, "second", ["lease room 600 - add_second pause"])
    third = await queued(stage, "third", visit("third"))
    await holder.signal("go")

    await pass_over(stage.database, "away")
    await paused(second)
    async with worker_of(elsewhere):
        await eventually(lambda: status_of(stage.database, "away") == "waiting")
        await second.signal("go")
        await results(away, third)

    assert lines(stage.database) == ["+second", "+away", "+third"]


async def test_waiters_keep_their_order_however_long_every_worker_was_down(empty_stage):
    stage = empty_stage
    async with worker_of(stage, max_cached_workflows=0):
        await holding(stage, "holder", HOLD)
        handles = [await queued(stage, name, visit(name)) for name in "abc"]
        await has_event(handles[-1], "TIMER_STARTED")
    stage.database.sql("UPDATE stepwell.leases SET expires_at = now() - interval '1 h'")
    stage.database.sql("UPDATE stepwell.lease_waiters SET due_at = now() - interval '1 h', status = 'woken'")

    async with worker_of(stage):
        await results(await stage.start("Play", visit("newcomer")), *handles)

    assert lines(stage.database) == ["+a", "+b", "+c", "+newcomer"]


async def test_when_every_wake_up_is_lost_the_waiters_are_still_served_in_order(stage, quick_checks, monkeypatch):
    async def lose(*_):
        raise RPCError("lost", RPCStatusCode.UNAVAILABLE, b"")

    holder = await holding(stage, "holder", HOLD)
    handles = [await queued(stage, name, visit(name)) for name in "abc"]
    go = WorkflowHandle.signal
    monkeypatch.setattr(WorkflowHandle, "signal", lose)
    await go(holder, "go")
    await results(*handles)

    assert lines(stage.database) == ["+a", "+b", "+c"]


async def test_a_long_wait_adds_nothing_to_the_history_and_holds_nothing(empty_stage, quick_checks):
    stage = empty_stage
    async with worker_of(stage, max_concurrent_activities=1, max_concurrent_local_activities=1):
        await holding(stage, "holder", HOLD)
        waiter = await queued(stage, "waiter", visit("a"))
        assert await retrying(waiter) == "The lease is held by holder"
        before = len((await waiter.fetch_history()).events)
        await retrying(waiter, attempts=6)

        assert len((await waiter.fetch_history()).events) == before
        assert await stage.run("Play", ["add b", "slow c"]) == ["B", "C"]


async def test_a_wait_times_out_when_time_is_skipped(stepwell_database, stepwell_time_skipping):
    create_tables(stepwell_database)
    await holding(stepwell_time_skipping, "holder", HOLD)

    async with asyncio.timeout(45):
        assert await stepwell_time_skipping.run("Play", ["try lease room 600 300 add_a"]) == ["lease_unavailable"]


@pytest.mark.parametrize("how", ["reset", "restart"])
async def test_a_later_run_of_a_waiter_keeps_its_place(stage, only_signals, how):
    holder = await holding(stage, "holder", HOLD)
    first, second = [await queued(stage, name, visit(name)) for name in "ab"]
    await has_event(first, "TIMER_STARTED")
    if how == "reset":
        first = await reset(stage, "a", (await reset_points(first))[0])
    else:
        await first.terminate()
        first = await stage.start("Play", visit("a"), id="a")
    await has_event(first, "TIMER_STARTED")
    await holder.signal("go")
    await results(first, second)

    assert lines(stage.database) == ["+a", "+b"]


async def test_waiting_replays(empty_stage, quick_checks):
    async with empty_stage.worker(max_cached_workflows=0):
        holder = await holding(empty_stage, "holder", HOLD)
        waiter = await queued(empty_stage, "waiter", ["lease room 600 500 slow_a slow_b"])
        await retrying(waiter)
        await holder.signal("go")
        await results(waiter)

    assert (lines(empty_stage.database), await events_of(waiter, "WORKFLOW_TASK_FAILED")) == (["+a", "+b"], [])


async def test_past_the_point_of_no_return_an_expired_lease_is_queued_for(stage, only_signals):
    first = await stage.start("Play", ["lease room 600 - seal pause add_first"])
    await paused(first)
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp()")
    holder = await holding(stage, "holder", HOLD)
    before = await queued(stage, "before", visit("before"))
    await first.signal("go")
    await eventually(lambda: "test" in waiters(stage.database))
    after = await queued(stage, "after", visit("after"))
    await holder.signal("go")
    await results(first, before, after)

    assert lines(stage.database) == ["sealed", "+before", "+first", "+after"]


async def test_taking_an_outer_lease_again_does_not_deadlock_with_its_holder(stage):
    first = await stage.start("Play", ["share room 1 seal lease_desk_600_-_pause_seal"])
    await paused(first)
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp() WHERE name = 'room'")
    second = await queued(stage, "second", ["share room 1 lease_desk_600_-_seal"])
    await first.signal("go")
    await results(first, second)

    assert lines(stage.database) == ["sealed"] * 3


async def test_rows_of_names_that_are_never_used_again_are_purged(stage):
    await holding(stage, "dead", HOLD)
    await (await queued(stage, "waiter", visit("a"))).terminate()
    stage.database.sql("UPDATE stepwell.leases SET expires_at = now() - interval '25 h'")
    stage.database.sql("UPDATE stepwell.lease_waiters SET due_at = now() - interval '25 h'")
    await stage.run("Play", ["lease other 600 - add_b"])

    assert (stage.database.sql("TABLE stepwell.leases"), waiters(stage.database)) == ([], [])


@pytest.mark.slow
async def test_show_says_who_holds_the_lease_that_a_saga_waits_for(stage):
    await holding(stage, "holder", HOLD)
    await queued(stage, "new", visit("a"))
    await queued(stage, "begun", ["add b", *visit("c")])

    new, begun, as_json = await asyncio.gather(
        *(
            command("stepwell", "show", *words, **servers_of(stage))
            for words in (["new"], ["begun"], ["begun", "--json"])
        )
    )

    assert "number 1 in the queue for the lease room, which is held by holder" in new.stderr
    assert "number 2 in the queue for the lease room, which is held by holder" in begun.stdout
    assert json.loads(as_json.stdout)["lease_waits"] == [{"name": "room", "holders": ["holder"], "ahead": 1}]
