"""Eager start and update-with-start, which both save the caller of a saga a round trip."""

from temporalio.client import WithStartWorkflowOperation
from temporalio.common import WorkflowIDConflictPolicy

from tests.apps.ledger import lines


async def test_an_eager_start_runs_on_the_callers_own_worker(stage):
    await stage.run("Play", ["add a"], id="first")  # the worker is polling by now
    handle = await stage.start("Play", ["add b", "last c"], request_eager_start=True)

    assert await handle.result() == ["B", "C"]
    assert handle._start_workflow_response.HasField("eager_workflow_task")
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b", "+c"], "completed")


async def test_an_update_with_start_is_answered_before_the_saga_ends(stage):
    start = WithStartWorkflowOperation(
        "Play",
        ["add a", "ask x", "pause", "add b"],
        id="test",
        task_queue=stage.app.task_queue,
        id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
    )
    answer = await stage.client.execute_update_with_start_workflow(
        "decide", {"approved": True}, start_workflow_operation=start
    )
    assert (answer["outcome"], lines(stage.database), stage.database.status("test")) == ("approved", ["+a"], "running")

    handle = await start.workflow_handle()
    await handle.signal("go")
    await handle.result()
    assert lines(stage.database) == ["+a", "+b"]
