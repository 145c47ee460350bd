"""Once a scope has begun to be undone, no late attempt commits in it, and the rest of the saga is not held up."""

import psycopg
import pytest

from stepwell.execution.run_step import run_step
from stepwell.protocol.messages import SagaRef, StepCall
from stepwell.testing import eventually
from tests.apps.ledger import add, gate, lines
from tests.faults.temporal import has_event, paused


@pytest.mark.parametrize(
    ("key", "reason"), [("s/add#9", "ScopeUndone"), ("t/add#1", "ScopeUndone"), ("done/add#9", "ScopeCompleted")]
)
async def test_a_late_step_cannot_commit_in_a_scope_that_has_ended(stage, key, reason):
    script = [{"try scope s": [{"scope t": ["add a"]}, "refuse"]}, {"final done": []}, "pause"]
    await paused(await stage.start("Play", script))

    async with stage.database._caller("test") as caller:
        reply = await run_step(caller, add, StepCall(SagaRef(), key, ["late"]))

    assert (reply.cause.reason, lines(stage.database)) == (reason, ["+a", "-a"])


async def test_a_task_that_outlives_its_scope_commits_nothing(stage):
    handle = await stage.start("Play", [{"final s": [{"background": ["pause", "add late"]}]}, "join"])
    await paused(handle)
    await eventually(lambda: "s/scope:completed" in stage.database.journal("test"))
    await handle.signal("go")

    assert (await handle.result())[1] == "ScopeEnded"
    assert lines(stage.database) == []


async def test_a_step_that_is_under_way_when_its_scope_fails_is_undone_with_it(stage):
    with gate(stage.database, "+b") as is_held:
        handle = await stage.start("Play", [{"try scope s": ["add a", ["slow b", {"": ["pause", "refuse"]}]]}, "add c"])
        await eventually(is_held)
        await handle.signal("go")
        await has_event(handle, "ACTIVITY_TASK_CANCEL_REQUESTED")
    await handle.result()

    assert lines(stage.database) == ["+a", "+b", "-b", "-a", "+c"]


async def test_an_older_worker_is_kept_from_a_saga_that_has_scopes(stage):
    await paused(await stage.start("Play", [{"final s": ["add a"]}, "pause"]))
    await paused(await stage.start("Play", ["add a", "pause"], id="plain"))
    as_format_1 = """SELECT stepwell.claim(jsonb_build_array(jsonb_build_object(
        'saga_id', %s::text, 'workflow_type', 'Play', 'key', 'add#1'
    )), NULL)"""

    assert len(stage.database.value(as_format_1, "plain")) == 3
    with pytest.raises(psycopg.errors.CannotConnectNow, match="needs a worker with a newer Stepwell"):
        stage.database.sql(as_format_1, "test")
