"""A failover in the life of a subtask leaves no parent waiting, and no work under a parent that was undone."""

import pytest

from stepwell import Operations
from stepwell.testing import eventually
from tests.apps.ledger import lines
from tests.apps.office import office
from tests.conftest import failure_of
from tests.faults.backups import back_up
from tests.faults.temporal import paused


@pytest.fixture
def stepwell_app(provider):
    return office("openai-chat:unused")


@pytest.fixture
async def team(stage):
    async with stage.relay():
        yield stage


async def subtask_is_paused(team):
    await eventually(lambda: team.database.status("test/one"))
    await paused(subtask := team.client.get_workflow_handle("test/one"))
    return subtask


async def reconcile_once_listed(team, count):
    async def are_listed():
        return (await team.client.count_workflows("CloseTime IS NOT NULL")).count >= count

    await eventually(are_listed)
    return (await Operations(team.client).reconcile("play")).ahead


async def test_an_answer_that_was_lost_is_given_again(team):
    parent = await team.start("Lead", {"one": ["add a", "ask q", "add b"]})
    await team.waiting("test/one")
    await eventually(lambda: not team.database.sql("TABLE stepwell.deliveries"))
    restore = back_up(team.database)
    await team.client.get_workflow_handle("test/one").signal("approve", {"by": "ops"})
    await parent.result()
    await restore()
    operations = Operations(team.client)
    assert await reconcile_once_listed(team, 3) == 2

    await eventually(lambda: team.database.sql("SELECT 1 FROM stepwell.inbox WHERE consumer = 'answer'"))
    assert (await operations.recover("test/one")).outcome == "undone"
    assert (await operations.recover("test")).outcome == "resumed"

    await failure_of(team.client.get_workflow_handle("test"))
    assert (lines(team.database), team.database.status("test")) == (["+a", "-a"], "undone")


@pytest.mark.slow
@pytest.mark.parametrize("choice", [None, "resume"])
async def test_a_subtask_whose_dispatch_was_lost_ends_as_its_parent_does(team, choice):
    await eventually(lambda: team.database.sql("SELECT 1 FROM stepwell.installation, stepwell.sinks"))
    restore = back_up(team.database)
    await team.run("Lead", {"one": ["add a"]})
    await restore()
    operations = Operations(team.client)
    assert await reconcile_once_listed(team, 3) == 2

    await operations.recover("test/one", choice)
    await eventually(lambda: team.database.status("test/one") in ("completed", "undone"))
    assert (await operations.recover("test")).outcome == "handed_over"
    await operations.recover("test", "resume")

    expected = ("completed", "completed", ["+a"]) if choice else ("undone", "undone", [])
    await eventually(lambda: team.database.status("test") in ("completed", "undone"))
    assert (team.database.status("test"), team.database.status("test/one"), lines(team.database)) == expected


async def test_a_parent_does_not_go_on_with_the_result_of_a_subtask_whose_end_was_lost(team):
    parent = await team.start("Lead", {"one": ["add a", "pause", "last b", "pause"]})
    subtask = await subtask_is_paused(team)
    restore = back_up(team.database)
    await subtask.signal("go")
    await paused(subtask)  # Its saga has completed, and its workflow has not.
    await restore()
    await subtask.signal("go")

    assert (await failure_of(parent)).type == "NeedsAttention"
    assert team.database.status("test/one") == "needs_attention"
