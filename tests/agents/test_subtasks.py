"""Subtasks start once, merge their results, and are undone with their parent."""

import pytest

from stepwell import Operations
from stepwell.testing import eventually
from tests.apps.ledger import create_tables, lines, switch
from tests.apps.office import app
from tests.conftest import failure_of
from tests.faults.temporal import paused


@pytest.fixture
async def team(stage):
    async with stage.relay():
        yield stage


async def started(team, saga_id):
    await eventually(lambda: team.database.status(saga_id))
    return team.client.get_workflow_handle(saga_id)


async def test_they_are_dispatched_in_one_commit_and_no_result_is_lost(team):
    names = [*"abcdefg", "h@elsewhere"]
    async with team.worker(task_queue="elsewhere"):
        results = await team.run("Lead", {name: [f"add {name[0]}"] for name in names})

    assert (sorted(results), len(lines(team.database))) == (list("ABCDEFGH"), 8)
    commits = "SELECT count(DISTINCT xmin::text), count(*) FROM stepwell.outbox WHERE type = 'SubtaskDispatched.v1'"
    assert team.database.sql(commits) == [(1, 8)]
    assert (await team.client.get_workflow_handle("test/h@elsewhere").describe()).task_queue == "elsewhere"


async def test_a_subtask_that_fails_undoes_those_that_have_finished_and_those_at_work(team):
    scripts = {"done": ["add a"], "busy": ["add b", "pause"], "failing": ["add c", "pause", "refuse"]}
    handle = await team.start("Lead", scripts)
    await eventually(lambda: len(lines(team.database)) == 3 and team.database.status("test/done") == "completed")
    await (await started(team, "test/failing")).signal("go")

    assert (await failure_of(handle)).message == "scripted"
    assert sorted(lines(team.database)) == ["+a", "+b", "+c", "-a", "-b", "-c"]
    assert {team.database.status(f"test{name}") for name in ("", "/done", "/busy", "/failing")} == {"undone"}


async def test_a_subtask_that_is_terminated_is_undone_and_fails_its_parent(team):
    handle = await team.start("Lead", {"one": ["add a", "pause"]})
    await paused(child := await started(team, "test/one"))
    await child.terminate()

    assert ((await failure_of(handle)).type, lines(team.database)) == ("SubtaskFailed", ["+a", "-a"])


async def test_recovery_undoes_a_stranded_parents_subtasks(team):
    handle = await team.start("Lead", {"one": ["add a"]}, "go on")
    await team.waiting()
    await handle.terminate()

    assert (await Operations(team.client).recover("test", "undo")).outcome == "undone"
    assert lines(team.database) == ["+a", "-a"]


async def test_a_subtask_past_its_point_of_no_return_makes_its_undone_parent_need_attention(team):
    handle = await team.start("Lead", {"one": ["add a", "seal"]}, "go on", start_signal="reject")

    assert ((await failure_of(handle)).type, lines(team.database)) == ("NeedsAttention", ["+a", "sealed"])


@pytest.mark.slow
async def test_each_subtask_starts_once_wherever_the_worker_dies(crash_test):
    def check(database, outcome):
        written = lines(database)
        not_undone = sorted(line for line in written if line[0] == "+" and f"-{line[1]}" not in written)
        assert (len(set(written)), not_undone) == (len(written), ["+a"] * (outcome.status == "completed"))

    await crash_test(
        app, "Lead", {"one": ["add a"]}, setup=create_tables, check=check, sample=1, refusals=crash_test.ignore_sample
    )


async def test_a_saga_that_has_the_subtasks_id_is_left_alone(team):
    await team.run("Play", ["add z"], id="test/one")

    assert "Another saga has the id" in (await failure_of(team.run("Lead", {"one": ["add a"]}))).message
    assert lines(team.database) == ["+z"]


async def test_a_parent_is_not_undone_until_its_failed_subtask_is(team):
    switch(team.database, "-a", "constraint")
    assert (await failure_of(team.run("Lead", {"one": ["add a", "refuse"]}))).type == "NeedsAttention"
    switch(team.database, "-a", None)

    assert (await Operations(team.client).recover("test", "undo")).outcome == "undone"
    assert lines(team.database) == ["+a", "-a"]


async def test_a_parent_whose_subtask_can_no_longer_answer_is_found_and_can_be_cancelled(team):
    handle = await team.start("Lead", {"one": ["add a", "pause"]})
    await paused(child := await started(team, "test/one"))
    await team.client.get_workflow_handle((await child.describe()).parent_id).terminate()
    assert "test" in [saga.id for saga in await Operations(team.client).needing_attention()]
    await handle.cancel()
    await failure_of(handle)

    assert (team.database.status("test"), lines(team.database)) == ("undone", ["+a", "-a"])


async def test_a_reducer_that_keeps_failing_is_marked_as_needing_attention(stage):
    await stage.start("Play", ["mirror-lines oops"])

    await eventually(lambda: stage.database.status("test") == "needs_attention")
