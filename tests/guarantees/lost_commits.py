"""Make a saga lose commits by restoring a backup, and follow it through its recovery."""

from datetime import timedelta

from stepwell import Operations
from tests.conftest import failure_of
from tests.faults.backups import back_up
from tests.faults.temporal import paused


async def losing(stage, kept, lost, then, saga_id="test"):
    """Run `kept` and `lost`, take the database back to between them, and leave the workflow paused before `then`."""
    handle = await stage.start("Play", [*kept, "pause", *lost, "pause", *then], id=saga_id)
    handle = stage.client.get_workflow_handle(saga_id)
    await paused(handle)
    restore = back_up(stage.database)
    await handle.signal("go")
    await paused(handle)
    await restore()
    return handle


async def stopped(handle):
    await handle.signal("go")
    failure = await failure_of(handle)
    assert failure.type == "SagaLost"
    return failure.message


async def resumed(stage, saga_id="test", action=None):
    assert (await Operations(stage.client).recover(saga_id, action)).outcome == "resumed"
    handle = stage.client.get_workflow_handle(saga_id)
    await handle.signal("go")
    await handle.signal("go")
    return handle


async def is_in_order(stage, saga_id="test"):
    operations = Operations(stage.client)
    assert (await operations.audit(saga_id)).problem is None
    assert (await operations.reconcile("play")).ahead == 0
    return await operations.needing_attention() == []


async def listed(stage, count):
    return (await stage.client.count_workflows("WorkflowType = 'Play' AND CloseTime IS NOT NULL")).count >= count


async def reconciled(stage):
    return (await Operations(stage.client).reconcile("play", timedelta(minutes=5))).ahead
