"""Once undoing has begun, a late or frozen attempt of a forward step cannot commit."""

import os
import signal
from datetime import timedelta

import psutil
import pytest
from temporalio.exceptions import CancelledError

from stepwell import Refused
from stepwell.testing import eventually
from tests.apps.ledger import add, lines
from tests.conftest import failure_of


async def test_a_late_step_cannot_commit_after_the_undo(database):
    await database.run(add, "a")
    await database.undo(reason="gave_up")

    with pytest.raises(Refused, match="gave_up"):
        await database.run(add, "late")

    assert lines(database) == ["+a", "-a"]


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
    frozen = spawn(empty_stage, strike_at=point, strike_with=signal.SIGSTOP)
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
