"""Once a scope has begun to be undone, no late attempt commits in it, and the rest of the saga is not held up."""

import os
import signal
from datetime import timedelta

import psutil
import psycopg
import pytest

from stepwell.execution.run_step import run_step
from stepwell.protocol.messages import SagaRef, StepCall
from stepwell.testing import eventually
from tests.apps.ledger import add, lines
from tests.faults.temporal import paused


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


@pytest.mark.slow
@pytest.mark.parametrize(("point", "written"), [("before s/add_slowly#1", []), ("after s/add_slowly#1", ["+b", "-b"])])
async def test_a_frozen_worker_commits_nothing_in_a_scope_that_was_undone_meanwhile(empty_stage, spawn, point, written):
    script = [{"try scope s": ["add a", ["slow b", {"": ["pause", "refuse"]}]]}, "add c", "pause"]
    handle = await empty_stage.start("Play", script, task_timeout=timedelta(seconds=2))
    frozen = spawn(empty_stage, signal_at=point, signal_to_send=signal.SIGSTOP)
    await eventually(lambda: psutil.Process(frozen.pid).status() == psutil.STATUS_STOPPED)
    await handle.signal("go")
    successor = spawn(empty_stage)
    await eventually(lambda: "+c" in lines(empty_stage.database))

    successor.kill()
    os.kill(frozen.pid, signal.SIGCONT)
    await handle.signal("go")
    await handle.result()

    assert lines(empty_stage.database) == ["+a", *written, "-a", "+c"]


async def test_an_older_worker_is_kept_from_a_saga_that_has_scopes(stage):
    await paused(await stage.start("Play", [{"final s": ["add a"]}, "pause"]))
    await paused(await stage.start("Play", ["add a", "pause"], id="plain"))
    as_format_1 = """SELECT stepwell.claim(jsonb_build_array(jsonb_build_object(
        'saga_id', %s::text, 'workflow_type', 'Play', 'key', 'add#1'
    )), NULL)"""

    assert len(stage.database.value(as_format_1, "plain")) == 3
    with pytest.raises(psycopg.errors.CannotConnectNow, match="needs a worker with a newer Stepwell"):
        stage.database.sql(as_format_1, "test")
