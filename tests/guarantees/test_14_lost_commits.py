"""A database that has gone back in time is found out. Here it goes back by a restore, at a chosen moment."""

import asyncio
import json
from dataclasses import replace
from datetime import timedelta

import pytest
from temporalio.testing import ActivityEnvironment

from stepwell import Operations, SetupError
from stepwell.execution.receipts import KnownCommits
from stepwell.protocol.messages import SagaRef
from stepwell.testing import eventually
from tests.apps.ledger import gate, lines, switch
from tests.apps.outside import Lost
from tests.conftest import command, failure_of, servers_of
from tests.faults.backups import back_up
from tests.faults.temporal import has_event, paused, worker_of


async def go_on(handle):
    await paused(handle)
    await handle.signal("go")


async def losing(stage, kept, lost, then, saga_id="test"):
    """Run `kept` and `lost`, take the database back to between them, and leave the workflow paused before `then`."""
    handle = await stage.start("Play", [*kept, "pause", *lost, "pause", *then], id=saga_id)
    handle = stage.client.get_workflow_handle(saga_id)
    await paused(handle)
    restore = back_up(stage.database)
    await handle.signal("go")
    await paused(handle)
    await restore()
    return handle


async def stopped(handle):
    await handle.signal("go")
    failure = await failure_of(handle)
    assert failure.type == "SagaLost"
    return failure.message


async def resumed(stage, saga_id="test", action=None):
    assert (await Operations(stage.client).recover(saga_id, action)).outcome == "resumed"
    handle = stage.client.get_workflow_handle(saga_id)
    await handle.signal("go")
    await handle.signal("go")
    return handle


async def is_in_order(stage, saga_id="test"):
    operations = Operations(stage.client)
    assert (await operations.audit(saga_id)).problem is None
    assert (await operations.reconcile("play")).ahead == 0
    return await operations.needing_attention() == []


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


async def listed(stage, count):
    return (await stage.client.count_workflows("WorkflowType = 'Play' AND CloseTime IS NOT NULL")).count >= count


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


async def reconciled(stage):
    return (await Operations(stage.client).reconcile("play", timedelta(minutes=5))).ahead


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


async def test_an_unknown_outcome_stays_unknown_when_only_its_attempt_is_lost(stage, world):
    world.scripts["mail m"] = [Lost]
    handle = await stage.start("Play", ["mail m"])
    await eventually(lambda: stage.database.status("test") == "needs_attention")
    await has_event(handle, "TIMER_STARTED")

    forget = "UPDATE stepwell.effects SET attempts = 0, unsettled = '{}', not_before = NULL"
    await asyncio.to_thread(stage.database.sql, forget)

    await eventually(lambda: stage.database.value("SELECT unsettled FROM stepwell.effects") == [1])
    assert len(world.requests) == 1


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


@pytest.mark.parametrize("details", [["half way"], [{"done": 3}, 7]], ids=str)
async def test_the_details_of_a_users_own_heartbeat_are_not_taken_for_a_receipt(details):
    environment = ActivityEnvironment()
    environment.info = replace(environment.info, heartbeat_details=details)

    assert environment.run(KnownCommits.of_activity, SagaRef(known=["heard"])).checkpoints == ["heard"]
