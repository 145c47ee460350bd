"""Once undoing has begun, a late or frozen attempt of a forward step cannot commit."""

import os
import signal
from datetime import timedelta

import psutil
import pytest
from temporalio.exceptions import CancelledError

from stepwell import StepwellError
from stepwell.execution.run_step import run_step
from stepwell.protocol.messages import SagaRef, StepCall
from stepwell.testing import eventually
from tests.apps.ledger import add, gate, lines, switch
from tests.conftest import failure_of
from tests.faults.temporal import has_event


async def test_a_late_step_cannot_commit_after_the_undo(database):
    await database.run(add, "a")
    await database.undo(reason="gave_up")

    with pytest.raises(StepwellError, match="undone, after gave_up"):
        await database.run(add, "late")

    assert lines(database) == ["+a", "-a"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "written"),
    [
        ("before add#2", ["+a", "-a"]),
        pytest.param("refuse add#2", ["+a", "-a"], marks=pytest.mark.soak),
        ("after add#2", ["+a", "+b", "-b", "-a"]),
    ],
)
async def test_a_frozen_worker_loses_its_locks_and_commits_nothing_when_it_wakes(empty_stage, spawn, point, written):
    database = empty_stage.database
    handle = await empty_stage.start("Play", ["add a", "add b", "add c"], task_timeout=timedelta(seconds=2))
    frozen = spawn(empty_stage, signal_at=point, signal_to_send=signal.SIGSTOP)
    await eventually(lambda: psutil.Process(frozen.pid).status() == psutil.STATUS_STOPPED)
    await handle.cancel()
    successor = spawn(empty_stage)

    assert isinstance(await failure_of(handle), CancelledError)
    assert lines(database) == written

    successor.kill()
    os.kill(frozen.pid, signal.SIGCONT)
    # Only the woken worker is left to run this, and it does so after what it was in the middle of.
    assert await empty_stage.run("Play", ["slow z"], id="later") == ["Z"]
    assert (lines(database), database.status("test")) == ([*written, "+z"], "undone")


async def test_a_call_that_the_workflow_gave_up_on_is_either_reported_or_never_commits(stage):
    with gate(stage.database, "+a") as held:
        handle = await stage.start("Play", ["within 0.5 slow a", "add b"])
        await eventually(held)
        await has_event(handle, "ACTIVITY_TASK_CANCEL_REQUESTED")

    assert (await handle.result(), lines(stage.database)) in [(["A", "B"], ["+a", "+b"]), (["gave up", "B"], ["+b"])]


async def test_an_attempt_that_comes_after_the_workflow_gave_up_cannot_commit(database):
    async with database._caller("test") as caller:
        await run_step(caller, add, StepCall(SagaRef("test"), "add@k", ["a"], give_up=True))

    with pytest.raises(StepwellError, match="gave up on add@k"):
        await database.run(add, "a", key="k")
    assert lines(database) == []


async def test_a_loop_that_retries_on_any_exception_does_not_outlive_its_undone_saga(stage):
    switch(stage.database, "+a", "refuse")
    handle = await stage.start("Play", ["insist add a"])
    await eventually(lambda: stage.database.journal("test"))
    await handle.cancel()
    await failure_of(handle)

    assert (await failure_of(stage.run("Play", ["insist add a"]))).type == "SagaCancelled"
