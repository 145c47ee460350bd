"""Exactly what committed is undone, once, newest first, and only when the workflow is really ending."""

import signal
from dataclasses import replace
from datetime import timedelta

import pytest
from temporalio.exceptions import CancelledError

from stepwell.testing import eventually
from tests.apps.ledger import gate, lines, switch
from tests.apps.play import BrokenPlay
from tests.conftest import failure_of
from tests.faults.temporal import events_of, has_event, paused, worker_of

QUICKLY = {"task_timeout": timedelta(seconds=2)}


@pytest.mark.parametrize(("ending", "kind"), [("refuse", "Refused"), ("fail", "Scripted"), ("add c", "Refused")])
async def test_what_committed_is_undone_newest_first(stage, ending, kind):
    switch(stage.database, "+c", "refuse")

    failure = await failure_of(stage.run("Play", ["add a", "continue", "slow b", ending]))

    assert (failure.type, lines(stage.database)) == (kind, ["+a", "+b", "-b", "-a"])


async def test_a_refusal_that_the_workflow_catches_undoes_nothing(stage):
    switch(stage.database, "+b", "refuse")

    assert await stage.run("Play", ["add a", "try add b", "add c"]) == ["A", "switched_off", "C"]
    assert lines(stage.database) == ["+a", "+c"]


@pytest.mark.parametrize(
    "together", [["add a", "add b", "add c", "add d"], "group a b c d"], ids=["gather", "TaskGroup"]
)
async def test_steps_that_ran_at_once_are_undone_in_the_reverse_of_their_commits(stage, together):
    switch(stage.database, "+c", "refuse")

    assert (await failure_of(stage.run("Play", [together]))).type == "Refused"
    written = lines(stage.database)
    added = [line for line in written if line.startswith("+")]
    assert added
    assert written == added + [line.replace("+", "-") for line in reversed(added)]


@pytest.mark.slow
async def test_a_step_whose_result_never_reached_temporal_is_undone(empty_stage, spawn):
    handle = await empty_stage.start("Play", ["add a", "add b", "add c"], **QUICKLY)
    first = spawn(empty_stage, signal_at="after add#2")
    await eventually(lambda: first.exit_code == -signal.SIGKILL)
    await handle.cancel()
    spawn(empty_stage)

    assert isinstance(await failure_of(handle), CancelledError)
    assert lines(empty_stage.database) == ["+a", "+b", "-b", "-a"]


@pytest.mark.parametrize("move", ["add b", "slow b"])
async def test_a_cancel_that_lands_just_as_a_step_ends_undoes_that_step(stage, move):
    with gate(stage.database, "+b") as held:
        handle = await stage.start("Play", ["add a", move, "pause"])
        await eventually(held)
        await handle.cancel()

    assert isinstance(await failure_of(handle), CancelledError)
    # Unless its attempt was given up first, the step has committed by the time that the fence gets the lock.
    assert lines(stage.database) in (["+a", "+b", "-b", "-a"], ["+a", "-a"])
    assert stage.database.status("test") == "undone"


@pytest.mark.parametrize("ending", ["refuse", "pause"])
async def test_a_cancel_during_an_undo_does_not_interrupt_it(stage, ending):
    with gate(stage.database, "-b") as held:
        handle = await stage.start("Play", ["add a", "slow b", ending])
        if ending == "pause":
            await paused(handle)
            await handle.cancel()
        await eventually(held)
        tasks = len(await events_of(handle, "WORKFLOW_TASK_COMPLETED"))
        await handle.cancel()
        if ending == "refuse":

            async def cancel_was_seen():
                return len(await events_of(handle, "WORKFLOW_TASK_COMPLETED")) > tasks

            await eventually(cancel_was_seen)

    await failure_of(handle)
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b", "-b", "-a"], "undone")


async def test_a_cancel_after_the_point_of_no_return_lets_the_saga_go_on(stage):
    handle = await stage.start("Play", ["add a", "seal", "ask x", "add b"])
    await stage.waiting()
    await handle.cancel()
    await eventually(lambda: _saw_cancel(handle))
    await handle.signal("approve")

    assert await handle.result() == ["A", None, None, "B"]
    assert lines(stage.database) == ["+a", "sealed", "+b"]


async def _saw_cancel(handle):
    return b"too_late" in b"".join(event.SerializeToString() for event in (await handle.fetch_history()).events)


async def test_a_cancel_cannot_undo_a_point_of_no_return_that_temporal_never_heard_of(empty_stage, spawn):
    handle = await empty_stage.start("Play", ["add a", "seal", "add b"], **QUICKLY)
    first = spawn(empty_stage, signal_at="after seal#1")
    await eventually(lambda: first.exit_code == -signal.SIGKILL)
    await handle.cancel()
    spawn(empty_stage)

    assert await handle.result() == ["A", None, "B"]
    assert (lines(empty_stage.database), empty_stage.database.status("test")) == (["+a", "sealed", "+b"], "completed")


@pytest.mark.parametrize("ending", ["refuse", "fail", "pause"])
async def test_a_saga_that_cannot_go_on_after_the_point_of_no_return_is_put_to_a_person(stage, ending):
    handle = await stage.start("Play", ["add a", "seal", ending])
    if ending == "pause":
        await paused(handle)
        await handle.cancel()

    failure = await failure_of(handle)
    assert (failure.type, "after its point of no return, seal#1" in failure.message) == ("NeedsAttention", True)
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "sealed"], "needs_attention")


@pytest.mark.slow
async def test_a_bad_deploy_undoes_nothing_and_the_sagas_go_on_after_the_rollback(empty_stage):
    script = ["add before", "pause", "add during", "add after"]
    async with worker_of(empty_stage, replace(empty_stage.app, workflows=[BrokenPlay])):
        handle = await empty_stage.start("Play", script)
        await handle.signal("go")
        await has_event(handle, "WORKFLOW_TASK_FAILED")
    assert (lines(empty_stage.database), empty_stage.database.status("test")) == (["+before", "+during"], "running")

    async with empty_stage.worker():
        assert await handle.result() == ["BEFORE", None, "DURING", "AFTER"]
    assert lines(empty_stage.database) == ["+before", "+during", "+after"]


async def test_cache_eviction_neither_undoes_nor_closes(empty_stage, caplog):
    async with empty_stage.worker(max_cached_workflows=0):
        handle = await empty_stage.start("Play", ["add a", ["slow b", "ask x"], "pause", "slow c", "refuse"])
        await empty_stage.waiting()
        await handle.signal("approve")
        await paused(handle)
        assert (lines(empty_stage.database), empty_stage.database.status("test")) == (["+a", "+b"], "running")
        await handle.signal("go")
        await failure_of(handle)

    assert lines(empty_stage.database) == ["+a", "+b", "+c", "-c", "-b", "-a"]
    assert not await events_of(handle, "WORKFLOW_TASK_FAILED")
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []


def stored_bytes(database, saga_id):
    return database.value(
        "SELECT (SELECT sum(pg_column_size(j.*)) FROM stepwell.journal j WHERE saga_id = %s)"
        " + (SELECT sum(pg_column_size(c.*)) FROM checkpoints c WHERE thread_id = %s)",
        saga_id,
        saga_id,
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [250, pytest.param(10_000, marks=pytest.mark.soak)])
async def test_a_long_saga_continues_as_new_and_is_undone_whole(stage, count):
    await failure_of(stage.run("Play", [f"many 0 {count // 10}", "refuse"], id="short"))
    stage.database.sql("TRUNCATE ledger")

    await failure_of(stage.run("Play", [f"many 0 {count}", "refuse"], id="long"))

    assert lines(stage.database) == [f"+{n}" for n in range(count)] + [f"-{n}" for n in reversed(range(count))]
    assert stored_bytes(stage.database, "long") < 10.5 * stored_bytes(stage.database, "short")


async def test_a_failure_in_a_signal_handler_undoes_the_saga(stage):
    switch(stage.database, "+b", "refuse")
    handle = await stage.start("Play", ["add a", "ask x"])
    await stage.waiting()
    await handle.signal("interject", "add b")

    assert (await failure_of(handle)).message == "switched_off: +b"
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "-a"], "undone")


async def test_a_signal_handler_that_fails_during_the_undo_does_not_interrupt_it(stage):
    with gate(stage.database, "-b") as held:
        handle = await stage.start("Play", ["add a", "slow b", "refuse"])
        await eventually(held)
        await handle.signal("interject", "add late")
        await handle.query("is_paused")

    assert ((await failure_of(handle)).message, lines(stage.database)) == ("scripted", ["+a", "+b", "-b", "-a"])


async def test_a_cancel_is_not_lost_to_continue_as_new(stage):
    with gate(stage.database, "+b") as held:
        handle = await stage.start("Play", ["add a", "background slow b", "pause", "continue", "add c"])
        await eventually(held)
        await handle.signal("go")
        await handle.query("is_paused")
        await handle.cancel()
        await handle.query("is_paused")

    assert isinstance(await failure_of(handle), CancelledError)
    assert lines(stage.database) == ["+a", "+b", "-b", "-a"]
