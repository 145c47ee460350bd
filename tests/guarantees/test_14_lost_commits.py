"""A database that has gone back in time is found out. Here it goes back by a restore, at a chosen moment."""

import asyncio
from dataclasses import replace

import pytest
from temporalio.testing import ActivityEnvironment

from stepwell import Operations
from stepwell.execution.receipts import KnownCommits
from stepwell.protocol.messages import SagaRef
from stepwell.testing import eventually
from tests.apps.ledger import lines, switch
from tests.apps.outside import Lost
from tests.conftest import failure_of
from tests.faults.backups import back_up
from tests.faults.temporal import has_event, paused, worker_of
from tests.guarantees.lost_commits import losing, reconciled, stopped


@pytest.mark.parametrize(
    "way_on",
    [["add c"], ["slow c"], ["last c"], ["pay c"], ["ask c"], ["mirror c"], ["lease c 9 - add_c"], ["refuse"], []],
    ids=str,
)
async def test_no_way_on_passes_a_lost_step(stage, world, way_on):
    message = await stopped(await losing(stage, ["add a"], ["add b"], way_on))

    assert "add#2" in message
    assert "add#1" not in message
    assert (lines(stage.database), world.requests) == (["+a"], [])
    assert stage.database.status("test") == "needs_attention"
    assert stage.database.events("test").count("SagaNeedsAttention.v1") == 1


@pytest.mark.parametrize("then", [["continue", "add c"], ["try add c", "add d"], ["insist add c"]], ids=str)
async def test_neither_continuing_as_new_nor_catching_the_error_gets_past_it(stage, then):
    await stopped(await losing(stage, ["add a"], ["add b"], then))

    assert lines(stage.database) == ["+a"]


async def test_a_chain_that_has_grown_past_the_lost_commit_is_no_substitute(stage):
    handle = await losing(stage, ["add a"], ["add b"], ["add c"])
    for name in "xy":
        stage.database.sql("UPDATE stepwell.sagas SET input_digest = 'test'")
        await stage.database.run(stage.app.steps[0], name, key=name)

    await stopped(handle)
    assert "+c" not in lines(stage.database)


async def test_a_branch_that_commits_after_the_failover_does_not_vouch_for_one_that_was_lost(stage, world):
    reply = asyncio.Event()
    world.scripts["pay p"] = [reply.wait]
    handle = await stage.start("Play", ["add a", ["pay p", "lease l 60 - pause add_b"], "add c"])
    await eventually(lambda: world.requests)
    await paused(handle)
    restore = back_up(stage.database)
    await handle.signal("go")
    await eventually(lambda: "+b" in lines(stage.database) and not stage.database.sql("TABLE stepwell.leases"))
    await restore()
    reply.set()

    assert (await failure_of(handle)).type == "SagaLost"
    assert lines(stage.database) == ["+a", "paid p"]


async def test_one_lost_among_many_concurrent_steps_is_found(stage):
    many = [f"add {n} {n}" for n in range(30)]
    await stopped(await losing(stage, ["add a"], [many], [["add x x", "add y y"]]))

    assert lines(stage.database) == ["+a"]


async def test_deleting_the_checkpoints_is_not_taken_for_a_loss(stage):
    handle = await stage.start("Play", [["slow a", "slow b", "slow c"], "pause", "add d"])
    await paused(handle)
    stage.database.sql("DELETE FROM checkpoints")
    await handle.signal("go")

    assert (await handle.result())[-1] == "D"


async def test_starting_the_id_again_is_refused_until_it_is_recovered(stage, world):
    handle = await losing(stage, ["add a"], ["mail m"], [])
    await stopped(handle)

    again = await failure_of(stage.run("Play", ["add a", "pause", "mail m", "pause"]))
    assert (again.type, world.log) == ("SagaLost", ["mail m"])


async def test_a_saga_that_waits_for_a_lost_approval_is_woken_by_the_command(stage):
    handle = await stage.start("Play", ["add a", "pause", "ask q"])
    await paused(handle)
    restore = back_up(stage.database)
    await handle.signal("go")
    await stage.waiting()
    await handle.query("is_paused")
    await restore()

    await eventually(lambda: reconciled(stage))

    assert "approval:q#1" in (await failure_of(handle)).message


async def test_an_unknown_outcome_stays_unknown_when_only_its_attempt_is_lost(stage, world):
    world.scripts["mail m"] = [Lost]
    handle = await stage.start("Play", ["mail m"])
    await eventually(lambda: stage.database.status("test") == "needs_attention")
    await has_event(handle, "TIMER_STARTED")

    forget = "UPDATE stepwell.effects SET attempts = 0, unsettled = '{}', not_before = NULL"
    await asyncio.to_thread(stage.database.sql, forget)

    await eventually(lambda: stage.database.value("SELECT unsettled FROM stepwell.effects") == [1])
    assert len(world.requests) == 1


async def test_a_backup_from_before_the_first_worker_hides_nothing(empty_stage):
    stage, restore = empty_stage, back_up(empty_stage.database)
    async with worker_of(stage):
        await stage.run("Play", ["add a"])
    await restore()

    async with worker_of(stage):
        assert await eventually(lambda: reconciled(stage)) == 1


async def test_a_refund_that_was_lost_is_found_even_after_the_id_was_started_again(stage, world):
    await eventually(lambda: stage.database.sql("TABLE stepwell.installation"))
    restore = back_up(stage.database)
    switch(stage.database, "+b", "refuse")
    await failure_of(stage.run("Play", ["pay p", "add b"]))
    await restore()
    await stage.run("Play", ["pay p", "add b"])  # The provider replays the payment that it has refunded.

    await eventually(lambda: reconciled(stage))

    [saga] = await Operations(stage.client).needing_attention()
    assert (world.log, "undo:pay#1" in saga.attention["late:lost"]) == (["pay p", "repay p"], True)


@pytest.mark.parametrize("details", [["half way"], [{"done": 3}, 7]], ids=str)
async def test_the_details_of_a_users_own_heartbeat_are_not_taken_for_a_receipt(details):
    environment = ActivityEnvironment()
    environment.info = replace(environment.info, heartbeat_details=details)

    assert environment.run(KnownCommits.of_activity, SagaRef(known=["heard"])).checkpoints == ["heard"]
