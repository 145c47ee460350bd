"""A saga whose commits were lost is recovered without repeating an effect or going forward on one that was undone."""

import asyncio
import json

import pytest

from stepwell import Operations, SetupError
from stepwell.testing import eventually
from tests.apps.ledger import gate, lines, switch
from tests.conftest import command, failure_of, servers_of
from tests.faults.backups import back_up
from tests.faults.temporal import paused, worker_of
from tests.guarantees.lost_commits import is_in_order, listed, losing, resumed, stopped


@pytest.mark.parametrize("kept", [["add a"], []], ids=["some of it", "all of it"])
async def test_a_resume_runs_lost_steps_again_and_lost_effects_not(stage, world, kept):
    handle = await losing(stage, kept, ["add b", "pay_blind p", "mail m"], ["add c"])
    await stopped(handle)

    results = await (await resumed(stage)).result()

    assert results[len(kept) :] == [None, "B", "receipt 1", "receipt 2", None, "C"]
    assert [line for line, *_ in world.requests] == ["pay p", "mail m"]
    assert lines(stage.database) == [*["+a"] * len(kept), "+b", "paid p", "paid m", "+c"]
    assert await is_in_order(stage)
    assert (await failure_of(stage.run("Play", ["add z"]))).type == "InputMismatch"


async def test_an_event_that_is_committed_again_has_the_id_that_it_was_delivered_with(stage):
    query = "SELECT id FROM stepwell.outbox WHERE type = 'Written.v1' ORDER BY position"
    handle = await stage.start("Play", ["add a", "pause", "add a", "pause"])
    await paused(handle)
    restore = back_up(stage.database)
    await handle.signal("go")
    await paused(handle)
    delivered = stage.database.sql(query)
    await restore()
    await stopped(handle)

    await (await resumed(stage)).result()

    assert stage.database.sql(query) == delivered
    assert len(set(delivered)) == 2


async def test_an_undo_takes_back_a_lost_effect_without_the_hooks_whose_writes_were_lost(stage, world):
    await stopped(await losing(stage, ["add a"], ["add b", "pay_blind p"], []))

    recovery = await Operations(stage.client).recover("test", "undo")

    assert (recovery.outcome, recovery.plan.facts.to_undo) == ("undone", ["pay_blind#1", "add#1"])
    assert (world.log, lines(stage.database)) == (["pay p", "repay p"], ["+a", "-a"])
    assert await is_in_order(stage)


async def test_a_lost_effect_is_undone_if_the_resumed_saga_is_refused_before_it(stage, world):
    await stopped(await losing(stage, ["add a"], ["add b", "pay p"], []))
    switch(stage.database, "+b", "refuse")

    assert (await failure_of(await resumed(stage))).type == "Refused"
    assert (world.log, lines(stage.database)) == (["pay p", "repay p"], ["+a", "-a"])


async def test_a_lost_effect_that_the_resumed_saga_completes_without_needs_attention(stage, world):
    await stopped(await losing(stage, ["add a"], ["unless-cued pay p"], []))
    await Operations(stage.client).recover("test")
    await paused(handle := stage.client.get_workflow_handle("test"))
    await handle.signal("interject", "cue 2")  # With a cue to spare, it takes the other path.
    await handle.result()

    assert stage.database.status("test") == "needs_attention"
    await Operations(stage.client).recover("test", "undo")
    assert (world.log, stage.database.status("test")) == (["pay p", "repay p"], "completed")


@pytest.mark.slow
async def test_a_finished_saga_is_found_by_the_command_and_recovered(stage, world):
    await stage.run("Play", ["add c"], id="whole")
    restore = back_up(stage.database)
    await stage.run("Play", ["add a", "pay_blind p", "last b"], id="it's lost")
    await restore()
    servers = servers_of(stage) | {"STEPWELL_APP": "tests.apps.play:app"}
    await eventually(lambda: listed(stage, 2))

    found = await command("stepwell", "reconcile", "--json", **servers)
    [saga] = json.loads(found.stdout)
    assert (found.returncode, saga["id"]) == (1, "it's lost")
    assert "add#1, pay_blind#1, reply:pay_blind#1, add#2, saga:completed" in saga["attention"]["lost"]

    assert (await command("stepwell", "recover", "it's lost", "--yes", **servers)).returncode == 0
    await stage.client.get_workflow_handle("it's lost").result()
    assert (world.log, lines(stage.database)) == (["pay p"], ["+c", "+a", "paid p", "+b"])
    assert (await command("stepwell", "reconcile", **servers)).returncode == 0
    assert "lost effect pay_blind" in (await command("stepwell", "show", "it's lost", **servers)).stdout


@pytest.mark.parametrize("when", ["before it began", "after its payment"])
async def test_a_saga_whose_undoing_was_lost_never_goes_forward_and_is_refunded_once(stage, world, when):
    await eventually(lambda: stage.database.sql("TABLE stepwell.installation"))
    restore = back_up(stage.database)
    handle = await stage.start("Play", ["add a", "pay_blind p", "pause", "refuse"])
    await paused(handle)
    restore = restore if when == "before it began" else back_up(stage.database)
    await handle.signal("go")
    await failure_of(handle)
    await restore()
    await eventually(lambda: listed(stage, 1))
    operations = Operations(stage.client)
    assert (await operations.reconcile("play")).ahead == 1

    assert (await operations.recover("test", "resume")).outcome == "handed_over"
    assert (await operations.recover("test")).outcome == "undone"
    assert world.log == ["pay p", "repay p"]
    assert lines(stage.database) == ([] if when == "before it began" else ["+a", "paid p", "-a"])
    assert (await operations.story("test")).saga.cause["reason"] == "scripted"
    assert await is_in_order(stage)


async def test_a_lost_point_of_no_return_still_binds(stage):
    await stopped(await losing(stage, ["add a"], ["seal"], []))

    recovery = await Operations(stage.client).recover("test", "undo")

    assert (recovery.outcome, "seal#1" in recovery.detail) == ("handed_over", True)
    await (await resumed(stage)).result()
    assert lines(stage.database) == ["+a", "sealed"]


async def test_a_recovery_finds_a_loss_by_itself_and_the_sweep_leaves_it_to_a_person(stage, world):
    handle = await losing(stage, ["add a"], ["mail m"], [])
    await handle.terminate()
    operations = Operations(stage.client)

    plan = (await operations.recover("test", dry_run=True)).plan
    assert (plan.action, "mail#1" in plan.warnings[0]) == ("resume", True)
    await operations.sweep("play", recover=True)
    assert (await stage.client.get_workflow_handle("recovery:test").result())["outcome"] == "handed_over"
    with pytest.raises(SetupError, match="ahead of its database"):
        await operations.fork("test", 1, new_id="fork")

    await (await resumed(stage)).result()
    assert world.log == ["mail m"]


async def test_a_second_failover_that_loses_the_recovery_repeats_no_effect(stage, world):
    handle = await losing(stage, [], ["mail m"], [])
    restore = back_up(stage.database)
    await stopped(handle)
    await Operations(stage.client).recover("test")
    await paused(handle)
    await restore()
    await eventually(lambda: listed(stage, 1))

    await stopped(handle)
    await (await resumed(stage)).result()
    assert (world.log, lines(stage.database)) == (["mail m"], ["paid m"])


async def test_an_attempt_whose_record_is_lost_while_it_is_in_flight_is_not_sent_again(stage, world):
    handle = await stage.start("Play", ["add a", "pause", "mail m", "pause"])
    await paused(handle)
    restore = back_up(stage.database)

    async def fail_over():
        await restore()

    world.scripts["mail m"] = [fail_over]
    await stopped(handle)
    handle = await resumed(stage)
    await eventually(lambda: stage.database.status("test") == "needs_attention")
    await Operations(stage.client).resolve("test", "done", result="receipt 1")

    await handle.result()
    assert (world.log, lines(stage.database)) == (["mail m"], ["+a", "paid m"])


async def test_nor_is_it_if_its_worker_dies_with_the_database(empty_stage, world):
    stage, landed = empty_stage, asyncio.Event()

    async def land_and_hang():
        world.land(world.requests[-1][1], "pay p")
        landed.set()
        await asyncio.Future()

    world.scripts["pay p"] = [land_and_hang]
    async with worker_of(stage):
        handle = await stage.start("Play", ["add a", "pause", "pay_blind p", "pause"])
        await paused(handle)
        restore = back_up(stage.database)
        await handle.signal("go")
        await landed.wait()
        for task in asyncio.all_tasks():
            if task.get_coro().__qualname__.endswith(("_carry_out", "_call")):
                task.cancel()
    await restore()

    async with stage.worker():
        assert (await failure_of(handle)).type == "SagaLost"
        await (await resumed(stage)).result()
    assert (world.log, lines(stage.database)) == (["pay p"], ["+a", "paid p"])


async def test_an_undo_whose_fence_was_lost_goes_no_further(stage):
    handle = await stage.start("Play", ["add a", "slow b", "slow c", "pause", "refuse"])
    await paused(handle)
    restore = back_up(stage.database)
    switch(stage.database, "-b", "bug")
    with gate(stage.database, "-a"):
        await handle.signal("go")
        await eventually(lambda: stage.database.sql("TABLE stepwell.failures"))
        await restore()

        assert "saga:undoing, undo:add_slowly#2" in (await failure_of(handle)).message
    assert (await Operations(stage.client).recover("test")).outcome == "undone"
    assert lines(stage.database) == ["+a", "+b", "+c", "-c", "-b", "-a"]


async def test_a_parent_is_not_resumed_before_its_child_has_been_recovered(stage):
    await stopped(await losing(stage, ["add a"], ["child b", "add c"], []))
    await eventually(lambda: listed(stage, 2))
    operations = Operations(stage.client)
    assert (await operations.reconcile("play")).ahead == 2

    plan = (await operations.recover("test", dry_run=True)).plan
    assert (plan.action, "test/b" in plan.why) == ("person", True)

    await operations.recover("test/b")
    await stage.client.get_workflow_handle("test/b").result()
    await (await resumed(stage)).result()
    assert lines(stage.database) == ["+a", "+b", "+c"]
