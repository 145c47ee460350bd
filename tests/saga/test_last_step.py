"""`saga.run(..., last=True)`: the saga completes in that step's commit."""

import pytest

from stepwell.testing import eventually
from tests.apps.ledger import gate, lines, switch
from tests.conftest import failure_of
from tests.faults.temporal import events_of, has_event, paused, reset, reset_points
from tests.guarantees.chain import whole_chain

COMMITS = "SELECT count(DISTINCT xmin::text) FROM checkpoints"
WAITING = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"


async def test_it_records_what_the_end_of_the_block_would_with_one_commit_and_one_call_fewer(stage):
    database = stage.database
    handle = await stage.start("Play", ["add a", "last b"])

    assert await handle.result() == ["A", "B"]
    assert (database.journal("test"), database.status("test")) == (["add#1", "add#2", "saga:completed"], "completed")
    assert [link.metadata["saga_status"] for link in whole_chain(database)] == ["running", "running", "completed"]
    assert (database.value(COMMITS), len(await events_of(handle, "MARKER_RECORDED"))) == (2, 2)


async def test_a_saga_of_one_step_is_one_commit_however_often_it_is_started_or_reset(stage):
    handle = await stage.start("Play", ["last a"])
    await handle.result()
    again = await reset(stage, "test", (await reset_points(handle))[0])

    assert (await again.result(), await stage.run("Play", ["last a"])) == (["A"], ["A"])
    assert (lines(stage.database), stage.database.value(COMMITS), len(whole_chain(stage.database))) == (["+a"], 1, 2)


@pytest.mark.parametrize("action", ["refuse", "constraint"])
async def test_a_last_step_that_does_not_commit_undoes_the_saga(stage, action):
    switch(stage.database, "+b", action)
    await failure_of(stage.run("Play", ["add a", "last b"]))

    assert (lines(stage.database), stage.database.status("test")) == (["+a", "-a"], "undone")
    assert "saga:completed" not in stage.database.journal("test")


async def test_a_refusal_that_is_caught_leaves_the_saga_open(stage):
    switch(stage.database, "+a", "refuse")

    assert await stage.run("Play", ["try last a", "last b"]) == ["switched_off", "B"]
    assert (lines(stage.database), stage.database.status("test")) == (["+b"], "completed")


@pytest.mark.parametrize(("after", "message"), [("fail", "scripted failure"), ("add c", "This saga has ended")])
async def test_nothing_after_it_undoes_the_saga_or_adds_to_it(stage, after, message):
    assert message in (await failure_of(stage.run("Play", ["add a", "last b", after]))).message
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b"], "completed")


@pytest.mark.parametrize("branches", [["slow a", "last b"], ["last b", "slow a"], ["last b", "ask x"]])
async def test_beside_other_calls_it_leaves_the_ending_to_the_block(stage, branches):
    handle = await stage.start("Play", [branches])
    await eventually(lambda: "+b" in lines(stage.database))
    if "ask x" in branches:
        await handle.signal("approve")
    await handle.result()

    journal = stage.database.journal("test")
    assert (len(journal), journal[-1]) == (4 if "ask x" in branches else 3, "saga:completed")


async def test_a_branch_beside_it_that_is_refused_later_still_undoes_it(stage):
    switch(stage.database, "+a", "refuse")
    with gate(stage.database, "+a") as held:
        handle = await stage.start("Play", [["last b", "slow a"]])
        await eventually(held)

    assert (await failure_of(handle)).type == "Refused"
    assert (stage.database.status("test"), lines(stage.database)) in [("undone", []), ("undone", ["+b", "-b"])]


async def test_an_error_that_comes_while_it_commits_does_not_pass_for_an_undone_saga(stage):
    with gate(stage.database, "+b") as held:
        handle = await stage.start("Play", ["add a", "last-slow b"])
        await eventually(held)
        await handle.signal("interject", "refuse")
        await eventually(lambda: stage.database.value(WAITING) == 2)

    failure = await failure_of(handle)
    assert (failure.type, "scripted" in failure.message) == ("SagaCompleted", True)
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b"], "completed")


async def test_a_step_on_a_path_that_was_not_taken_is_still_reported(stage):
    handle = await stage.start("Play", ["pause", "unless-cued slow a", "pause", "last b"])
    await paused(handle)
    await handle.signal("go")
    await eventually(lambda: lines(stage.database) == ["+a"])
    again = await reset(stage, "test", (await reset_points(handle))[0], reapply=False)
    await paused(again)  # or the signal could come with the first task, before the workflow has its saga
    await again.signal("interject", "cue 2")

    assert await again.result() == [None, None, None, "B"]
    assert stage.database.status("test") == "needs_attention"


async def test_a_cancel_that_comes_while_it_commits_is_too_late(stage):
    with gate(stage.database, "+b") as held:
        handle = await stage.start("Play", ["add a", "last-slow b"])
        await eventually(held)
        await handle.cancel()
        await has_event(handle, "WORKFLOW_EXECUTION_CANCEL_REQUESTED")

    assert await handle.result() == ["A", "B"]
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b"], "completed")


async def test_it_is_refused_under_a_lease_which_would_never_be_given_back(stage):
    handle = await stage.start("Play", ["lease room 60 - last_a"])
    [failed, *_] = await has_event(handle, "WORKFLOW_TASK_FAILED")

    assert "Leave out last=True" in failed.workflow_task_failed_event_attributes.failure.message
    assert lines(stage.database) == []
