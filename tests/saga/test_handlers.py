"""Calls in message handlers are keyed by their message: none happens twice, and none is taken for an older one."""

import asyncio

import pytest
from temporalio.client import WithStartWorkflowOperation, WorkflowUpdateFailedError, WorkflowUpdateStage
from temporalio.common import WorkflowIDConflictPolicy

from stepwell import Operations
from stepwell.execution.run_step import run_step
from stepwell.protocol.messages import SagaRef, StepCall
from stepwell.testing import eventually
from tests.apps.ledger import add, gate, lines, switch
from tests.faults.temporal import events_of, paused, reset, reset_points


async def waiting(stage, *script):
    await stage.start("Play", [*script, "pause"])
    await paused(handle := stage.client.get_workflow_handle("test"))
    return handle


async def recovered(stage, handle):
    await handle.terminate()
    assert (await Operations(stage.client).recover("test", "resume")).outcome == "resumed"
    await paused(handle)


async def next_run(handle):
    run_id = (await handle.describe()).run_id
    await handle.signal("go")

    async def has_continued():
        return (await handle.describe()).run_id != run_id

    await eventually(has_continued)
    await paused(handle)


async def failure_of_update(handle, move, **options):
    with pytest.raises(WorkflowUpdateFailedError) as caught:
        await handle.execute_update("perform", move, **options)
    return caught.value.cause


async def written(stage, count):
    await eventually(lambda: len(lines(stage.database)) >= count)
    return lines(stage.database)


@pytest.mark.parametrize("move", ["add a", "add a same-key", {"final s": ["add a"]}], ids=["plain", "keyed", "scope"])
async def test_the_same_update_sent_again_takes_effect_once(stage, move):
    handle = await waiting(stage, "add first", "pause", "continue")
    result = await handle.execute_update("perform", move, id="one")

    assert await handle.execute_update("perform", move, id="one") == result
    await next_run(handle)
    assert await handle.execute_update("perform", move, id="one") == result
    await recovered(stage, handle)
    assert await handle.execute_update("perform", move, id="one") == result

    await handle.signal("go")
    await handle.result()
    assert (lines(stage.database), stage.database.status("test")) == (["+first", "+a"], "completed")


async def test_a_new_update_after_a_recovery_takes_effect(stage):
    handle = await waiting(stage, "add a")
    await handle.execute_update("perform", "add a")
    await handle.execute_update("perform", "add b once")
    await recovered(stage, handle)

    await handle.execute_update("perform", "add a")

    await handle.signal("go")
    await handle.result()
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+a", "+b", "+a"], "completed")


async def test_a_recoverys_plan_warns_that_old_messages_are_not_delivered_again(stage):
    handle = await waiting(stage, "add a")
    await handle.execute_update("perform", "cue 0")
    await handle.terminate()

    [warning] = (await Operations(stage.client).recover("test", dry_run=True)).plan.warnings

    assert "old messages again (perform)" in warning


async def test_the_history_has_the_patch_before_a_call_is_keyed_by_its_message(stage):
    """Otherwise an older worker could take over after a crash, and make the same call under a numbered key."""
    handle = await waiting(stage, "add first")

    with gate(stage.database, "+a") as is_held:
        update = asyncio.create_task(handle.execute_update("perform", "add a"))
        await eventually(is_held)
        assert "stepwell-message-keys" in str(await events_of(handle, "MARKER_RECORDED"))
        first, *_ = await events_of(handle, "ACTIVITY_TASK_SCHEDULED")
        assert first.activity_task_scheduled_event_attributes.activity_type.name == "saga:message_keys"
    await update


async def test_a_new_update_is_not_given_an_old_updates_scope(stage):
    handle = await waiting(stage)
    await handle.execute_update("perform", {"final s": ["add a"]})
    await recovered(stage, handle)

    assert (await failure_of_update(handle, {"final s": ["add a"]})).type == "ScopeReused"


async def test_an_update_id_with_other_arguments_fails_only_that_update(stage):
    handle = await waiting(stage, "pause", "continue")
    await handle.execute_update("perform", "add a", id="one")
    await next_run(handle)

    assert (await failure_of_update(handle, "add b", id="one")).type == "ArgumentMismatch"

    assert await handle.execute_update("perform", "add c") == "C"
    assert lines(stage.database) == ["+a", "+c"]


@pytest.mark.parametrize(("kind", "point"), [("update", -1), ("signal", -1), ("signal", 0)])
@pytest.mark.parametrize("reapply", [True, False], ids=["applied again", "dropped"])
async def test_after_a_reset_an_old_message_is_not_repeated_and_a_new_one_takes_effect(
    empty_stage, kind, point, reapply
):
    async def send():
        await (handle.execute_update("perform", "add a") if kind == "update" else handle.signal("interject", "add a"))

    async with empty_stage.worker():
        handle = await waiting(empty_stage, "slow first")
        before = (await reset_points(handle))[point]
        await send()
        await written(empty_stage, 2)
    # With no worker, the new message is in the same workflow task as those that the reset applies again.
    await reset(empty_stage, "test", before, reapply=reapply)
    sending = asyncio.create_task(send())
    await (sending if kind == "signal" else asyncio.sleep(0))

    async with empty_stage.worker():
        await sending
        await written(empty_stage, 3)
        await handle.signal("go")
        await handle.result()

    assert lines(empty_stage.database) == ["+first", "+a", "+a"]


async def test_a_new_signal_takes_effect_after_continue_as_new_and_after_a_recovery(stage):
    handle = await waiting(stage, "add first", "pause", "continue", "add second")
    await handle.signal("interject", "add a")
    await written(stage, 2)
    await next_run(handle)
    await handle.signal("interject", "add a")
    await written(stage, 4)
    await recovered(stage, handle)

    await handle.signal("interject", "add a")

    assert await written(stage, 5) == ["+first", "+a", "+second", "+a", "+a"]


async def test_a_handlers_failed_scope_fails_its_update_and_the_saga_goes_on(stage):
    handle = await waiting(stage, "add first")
    switch(stage.database, "+b", "refuse")

    assert (await failure_of_update(handle, {"scope s": ["add a", "add b"]})).type == "Refused"

    assert (lines(stage.database), stage.database.status("test")) == (["+first", "+a", "-a"], "running")


async def test_a_handler_is_not_in_the_scope_that_the_run_method_is_in(stage):
    handle = await waiting(stage, {"try scope s": ["add a", "pause", "refuse"]})
    await handle.execute_update("perform", "add b")
    await handle.signal("go")

    assert await written(stage, 3) == ["+a", "+b", "-a"]


@pytest.mark.filterwarnings("ignore::temporalio.workflow.UnfinishedUpdateHandlersWarning")
@pytest.mark.parametrize("how", ["recovery", "continue-as-new", "restart"])
async def test_a_scope_whose_handler_has_gone_is_undone(stage, how):
    script = ["add first", "pause", "continue"] if how == "continue-as-new" else ["add first"]
    handle = await waiting(stage, *script)
    move = {"final s": ["add a", "ask never"]}
    await handle.start_update("perform", move, id="one", wait_for_stage=WorkflowUpdateStage.ACCEPTED)
    await stage.waiting()

    if how == "restart":
        await handle.terminate()
        await waiting(stage, *script)
    else:
        await (recovered(stage, handle) if how == "recovery" else next_run(handle))

    assert await written(stage, 3) == ["+first", "+a", "-a"]
    assert (await failure_of_update(handle, move, id="one")).type == "ScopeUndone"
    assert stage.database.status("test") == "running"


@pytest.mark.filterwarnings("ignore::temporalio.workflow.UnfinishedUpdateHandlersWarning")
async def test_a_handlers_inner_scope_that_was_cut_short_past_its_point_of_no_return_needs_attention(stage):
    handle = await waiting(stage, "add first")
    move = {"final outer": [{"final inner": ["seal", "ask never"]}]}
    await handle.start_update("perform", move, wait_for_stage=WorkflowUpdateStage.ACCEPTED)
    await stage.waiting()
    await handle.terminate()
    await stage.start("Play", ["add first", "pause"], start_signal="go")

    await handle.result()

    [saga] = await Operations(stage.client).needing_attention()
    assert "The scope inner is past a point of no return" in str(saga.attention)


async def test_a_signal_handler_that_continue_as_new_cuts_short_does_not_undo_the_saga(stage):
    handle = await waiting(stage, "add first", "pause", "continue", "add second")
    await handle.signal("interject", "ask never")
    await stage.waiting()

    await next_run(handle)

    assert lines(stage.database) == ["+first", "+second"]


@pytest.mark.parametrize("move", ["add a", {"scope s": ["add a"]}, "lease door 5 - add_a"], ids=str)
async def test_a_handler_that_arrives_with_the_start_waits_for_the_saga(stage, move):
    start = WithStartWorkflowOperation(
        "Play", ["pause"], id="test", task_queue="play", id_conflict_policy=WorkflowIDConflictPolicy.FAIL
    )

    await stage.client.execute_update_with_start_workflow("perform", move, start_workflow_operation=start)

    assert lines(stage.database) == ["+a"]


async def test_a_run_that_an_older_worker_has_worked_on_keeps_its_numbered_keys(stage):
    """That worker may have committed the handler's step as `add#2`, and died before Temporal knew."""
    handle = await waiting(stage, "add first")
    async with stage.database._caller("test") as caller:
        await run_step(caller, add, StepCall(SagaRef(state="Tally"), "add#2", ["a"]))
    stage.database.sql("UPDATE stepwell.sagas SET older_worker_at = now()")

    assert await handle.execute_update("perform", "add a") == "A"
    assert lines(stage.database) == ["+first", "+a"]

    await recovered(stage, handle)
    await handle.execute_update("perform", "add a")
    assert lines(stage.database) == ["+first", "+a", "+a"]
