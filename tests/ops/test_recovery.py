"""Finding stranded sagas, and the rules by which they are recovered."""

import base64
import json
import random
from contextlib import suppress
from datetime import timedelta

import pytest
from temporalio.api.common.v1 import WorkflowExecution
from temporalio.api.workflowservice.v1 import DeleteWorkflowExecutionRequest
from temporalio.client import Client
from temporalio.service import RPCError

from stepwell import Operations, SetupError
from stepwell.execution.workflow_status import workflow_status
from stepwell.ops import stranded
from stepwell.testing import eventually
from stepwell.testing.servers import new_namespace
from tests.apps.ledger import lines, switch
from tests.apps.outside import Lost
from tests.conftest import command, failure_of, servers_of
from tests.faults.temporal import paused, terminated
from tests.guarantees.chain import whole_chain


async def found(stage):
    return {saga.id: " ".join(saga.attention.values()) for saga in await Operations(stage.client).needing_attention()}


async def finish(stage, saga_id="test"):
    handle = stage.client.get_workflow_handle(saga_id)
    await handle.signal("go")
    return await handle.result()


def everything(database):
    tables = ("stepwell.sagas", "stepwell.journal", "stepwell.effects", "stepwell.outbox", "checkpoints", "ledger")
    return [sorted(map(str, database.sql(f"SELECT * FROM {table}"))) for table in tables]


async def test_it_finds_each_way_of_being_stuck_and_nothing_else(stage, world):
    await stage.run("Play", ["add a"], id="completed")
    await failure_of(stage.run("Play", ["add a", "refuse"], id="undone"))
    await paused(await stage.start("Play", ["add a", "continue", "pause"], id="running"))
    await terminated(stage, ["add a", "pause"], "terminated")
    await failure_of(stage.run("Play", ["seal", "fail"], id="failed"))
    switch(stage.database, "-b", "constraint")
    await failure_of(stage.run("Play", ["add b", "refuse"], id="failed undo"))
    world.scripts["mail a"] = [Lost]
    await stage.start("Play", ["mail a"], id="unknown")
    await eventually(lambda: stage.database.status("unknown") == "needs_attention")
    await terminated(stage, ["add a", "pause"], "timed out")
    await failure_of(stage.run("Play", ["add a", "pause"], id="timed out", execution_timeout=timedelta(seconds=1)))

    sagas = await found(stage)

    expected = {
        "terminated": "was terminated",
        "timed out": "timed out",
        "failed": "after its point of no return",
        "failed undo": "undo:add#1 failed",
        "unknown": "mail#1 is unknown",
    }
    assert {name: expected[name] in why for name, why in sagas.items()} == dict.fromkeys(expected, True)


async def test_many_open_sagas_are_checked_against_temporals_list(stage, monkeypatch):
    monkeypatch.setattr(stranded, "_LIST_QUERY_THRESHOLD", 0)
    await paused(await stage.start("Play", ["add a", "pause"], id="running"))
    await terminated(stage, ["add a", "pause"])

    assert list(await eventually(lambda: found(stage))) == ["test"]


async def test_a_client_of_another_namespace_is_refused(stage):
    await stage.run("Play", ["add a"])
    address = servers_of(stage)["TEMPORAL_ADDRESS"]
    other = await Client.connect(
        address, namespace=await new_namespace(address), plugins=[stage.app.plugin(stage.database.url)]
    )

    with pytest.raises(SetupError, match="serves the Temporal namespace"):
        await Operations(other).needing_attention()


@pytest.mark.parametrize(("action", "written"), [(None, ["+a", "+b", "+c"]), ("undo", ["+a", "+b", "-b", "-a"])])
async def test_it_works_from_the_journal_when_the_history_is_gone(stage, action, written):
    await terminated(stage, ["add a", "continue", "add b", "pause", "add c"])

    async def is_forgotten():
        if await workflow_status(stage.client, "test") == "gone":
            return True
        request = DeleteWorkflowExecutionRequest(
            namespace=stage.client.namespace, workflow_execution=WorkflowExecution(workflow_id="test")
        )
        with suppress(RPCError):  # the last deletion has just gone through
            await stage.client.workflow_service.delete_workflow_execution(request)
        return False

    await eventually(is_forgotten, within=150)
    assert "gone from Temporal" in (await found(stage))["test"]

    recovery = await Operations(stage.client).recover("test", action)
    if recovery.outcome == "resumed":
        await eventually(lambda: stage.client.get_workflow_handle("test").query("is_paused"))
        await finish(stage)

    assert (lines(stage.database), await found(stage)) == (written, {})
    whole_chain(stage.database)
    phases = [link.checkpoint["channel_values"]["phase"] for link in whole_chain(stage.database, "recovery:test")]
    assert phases == ["planned", recovery.outcome]


async def test_the_plan_depends_on_what_verify_finds(stage, world):
    await terminated(stage, ["add a", "pay_blind b", "pause"])
    operations, before = Operations(stage.client), everything(stage.database)

    async def proposal():
        return (await operations.recover("test", dry_run=True)).plan.action

    assert await proposal() == "resume"
    world.verify_error = OSError("down")
    assert await proposal() == "person"
    world.verify_error, world.done, keys = None, {}, list(world.done)
    assert await proposal() == "person"  # It may have been reversed by hand.
    world.done = dict.fromkeys(keys, "another receipt")
    assert (await proposal(), everything(stage.database)) == ("undo", before)

    assert (await operations.recover("test")).outcome == "undone"
    assert (world.log, lines(stage.database)[-1]) == (["pay b", "repay b"], "-a")
    assert (await failure_of(stage.client.get_workflow_handle("test"))).type == "SagaUndone"
    assert (await failure_of(stage.run("Play", ["add a", "pay_blind b", "pause"]))).type == "SagaCancelled"
    assert await proposal() == "nothing"


async def test_an_unknown_effect_of_a_stranded_saga_must_be_resolved_first(stage, world):
    world.scripts["mail a"] = [Lost]
    handle, operations = await stage.start("Play", ["mail a", "add b"]), Operations(stage.client)
    await eventually(lambda: stage.database.status("test") == "needs_attention")
    assert "is running" in (await operations.recover("test", "undo")).detail
    await handle.terminate()
    assert "stepwell resolve" in (await operations.recover("test", dry_run=True)).plan.why

    await operations.resolve("test", "done", result="seen")
    await operations.recover("test")

    assert (await stage.client.get_workflow_handle("test").result(), world.log) == (["seen", "B"], ["mail a"])


async def test_one_automatic_recovery_and_then_a_person(stage):
    await terminated(stage, ["add a", "pause"])
    operations = Operations(stage.client)
    assert (await operations.recover("test")).outcome == "resumed"
    await stage.client.get_workflow_handle("test").terminate()

    again = await operations.recover("test")

    assert (again.outcome, "recovered before" in again.detail) == ("handed_over", True)
    assert (await operations.recover("test", "resume")).outcome == "resumed"
    assert await finish(stage) == ["A", None]


@pytest.mark.parametrize("way_out", ["force", "by hand", "dismiss"])
async def test_undoing_warns_at_a_depth_of_two_and_stops_at_three(stage, way_out):
    switch(stage.database, "-a", "constraint")
    await failure_of(stage.run("Play", ["add a", "refuse"]))
    operations = Operations(stage.client)

    second, third = await operations.recover("test"), await operations.recover("test", "undo")

    assert (second.outcome, "round 2" in second.plan.warnings[0]) == ("handed_over", True)
    assert (third.plan.action, "recovery stops here" in third.detail) == ("person", True)
    switch(stage.database, "-a", None)
    if way_out == "by hand":
        await operations.resolve("test", "done", by="ops")
    if way_out == "dismiss":
        await operations.dismiss("test")
        assert (await failure_of(stage.run("Play", ["add a", "refuse"]))).type == "SagaDismissed"
    else:
        assert (
            await operations.recover("test", *["undo"] * (way_out == "force"), force=way_out == "force")
        ).outcome == "undone"
    assert (lines(stage.database), await found(stage)) == (["+a", "-a"] if way_out == "force" else ["+a"], {})


@pytest.mark.parametrize("stray", ["add b", "add b key", "pay b"])
async def test_a_step_on_a_path_that_the_finished_workflow_did_not_take_is_found_and_undone(stage, world, stray):
    script, operations = ["slow a", f"unless-cued {stray}", "pause"], Operations(stage.client)
    await terminated(stage, script)
    await stage.run("Play", script, start_signal="go")

    assert "completed by another path" in (await found(stage))["test"]
    assert (await operations.recover("test", dry_run=True)).plan.action == "person"
    assert (await operations.recover("test", "undo")).outcome == "undone"

    assert (lines(stage.database), world.log) in [(["+a", "+b", "-b"], []), (["+a", "paid b"], ["pay b", "repay b"])]
    assert (stage.database.status("test"), await found(stage)) == ("completed", {})
    assert (await failure_of(stage.run("Play", script))).type == "StepUndone"


@pytest.mark.slow
async def test_the_command_asks_first_and_prints_for_scripts(stage):
    await terminated(stage, ["add a", "pause"])

    async def recover(*flags):
        return await command("stepwell", "recover", "test", *flags, **servers_of(stage))

    unasked = await recover("--undo")
    assert (unasked.returncode, "To undo, in this order: add#1" in unasked.stdout) == (1, True)
    assert ("add --yes" in unasked.stderr, lines(stage.database)) == (True, ["+a"])
    assert json.loads((await recover("--undo", "--yes", "--json")).stdout)["outcome"] == "undone"


async def test_an_input_that_is_too_large_to_keep_is_said_to_be(stage):
    noise = base64.b85encode(random.Random(1).randbytes(700_000)).decode()
    await terminated(stage, ["add a", "pause", f"add {noise}"])

    assert "too large to keep" in (await Operations(stage.client).recover("test", "resume")).detail
    assert (await Operations(stage.client).recover("test", "undo")).outcome == "undone"
