"""An approval that nothing waits for any more is not approved in silence."""

import pytest
from temporalio.client import WorkflowUpdateFailedError, WorkflowUpdateStage

from stepwell import Operations, SetupError
from stepwell.execution.transactions import run_transaction
from stepwell.ops import approval_report
from stepwell.testing import eventually
from tests.apps.ledger import lines
from tests.faults.temporal import has_event, paused, reset, reset_points

ASKS_AND_PAYS = {"try": ["ask x", "add paid"]}
UNRECEIVED = "was approved, but the workflow had stopped waiting for it and did not act on it."


async def approve(stage, approval_id):
    return await Operations(stage.client).decide("test", approval_id, approved=True, by="ada")


async def resumed(stage):
    assert (await Operations(stage.client).recover("test", "resume")).outcome == "resumed"
    return stage.client.get_workflow_handle("test")


async def finish(stage):
    """Let the saga complete, and return its problems."""
    handle = stage.client.get_workflow_handle("test")
    await handle.signal("go")
    await handle.result()
    return list((await Operations(stage.client).story("test")).saga.attention.values())


async def ask_in_handler(handle):
    await paused(handle)
    return await handle.start_update("perform", ASKS_AND_PAYS, id="u", wait_for_stage=WorkflowUpdateStage.ACCEPTED)


@pytest.mark.parametrize(
    ("script", "key"),
    [
        (["within 0.3 ask x", "pause"], "approval:x#1"),
        (["within 0.3 ask x", "pause", "last a"], "approval:x#1"),
        (["within 0.3 ask x", "continue", "pause"], "approval:x#1"),
        ([{"final a": ["within 0.3 ask x", "pause"]}, "add b"], "a/approval:x#1"),
    ],
)
async def test_an_approval_that_came_after_the_workflow_gave_up_needs_attention(stage, script, key):
    await stage.start("Play", script)
    approval_id = (await stage.waiting())["x"]
    await paused(stage.client.get_workflow_handle("test"))

    await approve(stage, approval_id)

    assert await finish(stage) == [f"{key} {UNRECEIVED}"]
    assert stage.database.events().count("SagaNeedsAttention.v1") == 1


async def test_asking_again_receives_what_was_decided_meanwhile(stage):
    handle = await stage.start("Play", ["within 0.3 ask x", "within 0.3 ask y", "pause", "ask x", "add paid"])
    await paused(handle)

    await approve(stage, (await stage.waiting())["x"])

    assert (await finish(stage), lines(stage.database)) == ([], ["+paid"])


async def test_a_decision_that_an_older_worker_read_needs_no_attention(stage):
    handle = await stage.start("Play", ["ask x", "pause"])
    await stage.waiting()
    await handle.signal("approve")
    await paused(handle)
    stage.database.sql("INSERT INTO stepwell.approval_waits SELECT saga_id, id, true FROM stepwell.approvals")

    assert await finish(stage) == []


async def test_an_approval_whose_handler_a_recovery_cut_off_waits_for_its_update_to_be_sent_again(stage):
    handle = await stage.start("Play", ["add a", "pause"])
    await ask_in_handler(handle)
    approval_id = (await stage.waiting())["x"]
    await handle.terminate()
    again = await resumed(stage)

    async def listed():
        database = stage.app.plugin(stage.database.url).runtime.database
        try:
            return await run_transaction(database, lambda connection: approval_report.waiting(connection, 10, 0))
        finally:
            await database.close()

    with pytest.raises(SetupError, match="Nothing would act on the approval"):
        await approve(stage, approval_id)
    assert await listed() == []

    update = await ask_in_handler(again)
    await eventually(listed)
    async with stage.relay():
        await approve(stage, approval_id)
        assert await update.result() == ["ada", "PAID"]
    await again.terminate()
    await resumed(stage)
    assert await finish(stage) == []


async def test_an_approval_that_its_handler_never_read_needs_attention(stage):
    handle = await stage.start("Play", ["add a", "pause"])
    await ask_in_handler(handle)
    approval_id = (await stage.waiting())["x"]
    await handle.terminate()
    await approve(stage, approval_id)
    await resumed(stage)

    assert await finish(stage) == [f"approval:x#1@update-u {UNRECEIVED}"]


async def test_an_approval_that_a_reset_left_behind_needs_attention(stage):
    handle = await stage.start("Play", ["add a", "unless-cued ask x", "pause"])
    approval_id = (await stage.waiting())["x"]
    await has_event(handle, "WORKFLOW_TASK_COMPLETED")  # The approval commits before there is a point to reset to.
    await handle.signal("go")
    await handle.terminate()
    await approve(stage, approval_id)

    await (await reset(stage, "test", (await reset_points(handle))[0])).result()

    attention = (await Operations(stage.client).story("test")).saga.attention
    assert list(attention.values()) == [f"approval:x#1 {UNRECEIVED}"]


@pytest.mark.parametrize("is_early", [False, True])
async def test_after_a_recovery_an_update_without_an_id_is_told_that_it_needs_one(stage, is_early):
    handle = await stage.start("Play", [{"try scope a": ["ask x"]}, "pause", "ask y"])
    await stage.waiting()
    await handle.signal("reject")
    await paused(handle)
    await handle.terminate()
    again = await resumed(stage)
    await paused(again)

    async def send():
        return await again.start_update("decide", {"approved": True}, wait_for_stage=WorkflowUpdateStage.ACCEPTED)

    early = await send() if is_early else None
    await again.signal("go")
    approval_id = (await stage.waiting())["y"]

    with pytest.raises(WorkflowUpdateFailedError) as caught:
        await (early or await send()).result()
    assert f'must name its approval with "id". Waiting: {approval_id} (y)' in caught.value.cause.message
