"""The tables serve one Temporal namespace, and not every namespace of its name."""

import asyncio
from dataclasses import replace

import pytest
from google.protobuf.duration_pb2 import Duration
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepwell import Operations, SetupError
from stepwell.protocol.names import WAKING_SINK
from stepwell.testing import eventually
from stepwell.testing.servers import new_namespace, running_temporal
from tests.apps.ledger import lines
from tests.conftest import command, servers_of
from tests.faults.proxy import Proxy
from tests.faults.temporal import paused, retrying

ANOTHER = "another of that name"


@pytest.fixture(scope="module")
def second_cluster():
    with running_temporal() as temporal:
        yield temporal.address


async def at(address, stage, namespace=None):
    plugins = [stage.app.plugin(stage.database.url)]
    return replace(
        stage, client=await Client.connect(address, namespace=namespace or stage.client.namespace, plugins=plugins)
    )


@pytest.fixture
async def other(empty_stage, second_cluster):
    """The same database and the same namespace name, on another cluster."""
    other = await at(second_cluster, empty_stage)
    await other.client.workflow_service.register_namespace(
        RegisterNamespaceRequest(
            namespace=other.client.namespace, workflow_execution_retention_period=Duration(seconds=86400)
        )
    )
    return other


@pytest.fixture
async def waiting(empty_stage):
    """The handle of an open saga, whose worker has stopped."""
    async with empty_stage.worker(max_cached_workflows=0):
        handle = await empty_stage.start("Play", ["add a", "pause", "add b"])
        await paused(handle)
    return handle


async def refusal_of(stage):
    with pytest.raises(SetupError) as caught:
        async with asyncio.timeout(30), stage.worker():
            await asyncio.Future()
    return str(caught.value)


async def is_served(stage, saga_id="probe"):
    async with stage.worker():
        return await stage.run("Play", [f"add {saga_id}"], id=saga_id) == [saga_id.upper()]


def bound_id(stage):
    return stage.database.value("SELECT namespace_id FROM stepwell.installation")


def as_the_release_left_it(stage):
    stage.database.sql("UPDATE stepwell.installation SET namespace_id = NULL")


class Address(Proxy):
    """An address that can be pointed at another server, as a DNS name can."""

    def __init__(self, stage):
        super().__init__(0)
        self.lead_to(stage)

    def lead_to(self, stage):
        self.cut()
        self.target_port = int(servers_of(stage)["TEMPORAL_ADDRESS"].rpartition(":")[2])
        self.restore()


@pytest.mark.slow
async def test_a_worker_and_a_command_on_another_cluster_are_refused(waiting, other):
    await other.start("Play", ["add intruder"], id="intruder")

    assert ANOTHER in await refusal_of(other)
    done = await command("stepwell", "list", "--needs-attention", **servers_of(other))
    assert (done.returncode, ANOTHER in done.stderr, lines(other.database)) == (1, True, ["+a"])


async def test_operations_on_another_cluster_are_refused(waiting, other):
    operations = Operations(other.client)
    for operation in (operations.recover, operations.dismiss, operations.forget, operations.sweep):
        with pytest.raises(SetupError, match=ANOTHER):
            await asyncio.wait_for(operation("test"), 30)
    with pytest.raises(SetupError, match=ANOTHER):
        await operations.needing_attention()


@pytest.mark.slow
async def test_a_running_worker_and_relay_do_nothing_while_their_address_leads_to_another_cluster(empty_stage, other):
    database = empty_stage.database
    with Address(empty_stage) as address:
        led = await at(f"127.0.0.1:{address.port}", empty_stage)
        async with led.worker(max_cached_workflows=0):
            handle = await empty_stage.start("Play", ["add a", "ask x", "add b"])
            approval = (await empty_stage.waiting())["x"]
            address.lead_to(other)

            intruder = await other.start("Play", ["add intruder"], id="intruder")
            sweep = await other.start("StepwellSweep", {"recover": True}, id="sweep")
            assert ANOTHER in await asyncio.wait_for(retrying(intruder), 30)
            assert ANOTHER in await retrying(sweep)
            await Operations(empty_stage.client).decide("test", approval, approved=True, by="ops")
            async with led.relay():
                why = "SELECT error FROM stepwell.sinks WHERE name = %s"
                await eventually(lambda: ANOTHER in (database.value(why, WAKING_SINK) or ""))
                assert (lines(database), database.status("test") != "needs_attention") == (["+a"], True)

                address.lead_to(empty_stage)
                await handle.result()

    assert lines(database) == ["+a", "+b"]


async def test_a_task_from_another_cluster_is_refused_even_once_the_address_is_right_again(
    waiting, empty_stage, other, monkeypatch
):
    monkeypatch.setattr("stepwell.ops.namespace_guard._DESCRIPTION_TTL_SECONDS", 0)
    intruder = await other.start("Play", ["add intruder"], id="intruder")
    with Address(empty_stage) as address:
        client = (await at(f"127.0.0.1:{address.port}", empty_stage)).client
        guard = client.config()["plugins"][0].namespace_guard
        address.lead_to(other)
        with pytest.raises(SetupError, match=ANOTHER):
            await guard.require(client)
        address.lead_to(empty_stage)

        with pytest.raises(SetupError, match="from another Temporal namespace"):
            await guard.require(client, intruder.first_execution_run_id, "intruder")


async def test_a_database_of_the_release_takes_the_id_of_the_cluster_that_has_its_workflows(
    waiting, empty_stage, other
):
    first_id = bound_id(empty_stage)
    as_the_release_left_it(empty_stage)
    assert "the workflow of none of the newest sagas" in await refusal_of(other)

    # Nor does a workflow of the same id and type count, if it began long after the saga's last commit.
    empty_stage.database.sql("UPDATE stepwell.sagas SET updated_at = updated_at - interval '1 day'")
    await other.start("Play", ["add intruder"])
    assert "the workflow of none of the newest sagas" in await refusal_of(other)
    empty_stage.database.sql("UPDATE stepwell.sagas SET updated_at = now()")

    assert bound_id(empty_stage) is None
    assert await is_served(empty_stage)
    assert bound_id(empty_stage) == first_id


async def test_a_database_of_the_release_with_no_open_saga_takes_the_first_workers_id(empty_stage, other):
    assert await is_served(empty_stage, "first")
    as_the_release_left_it(empty_stage)

    assert await is_served(other)
    assert ANOTHER in await refusal_of(empty_stage)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["the same name", "another name"])
async def test_after_a_deliberate_move_open_sagas_are_recovered_and_old_workers_stop(
    empty_stage, other, second_cluster, name, monkeypatch
):
    monkeypatch.setattr("stepwell.ops.namespace_guard._BINDING_TTL_SECONDS", 0)
    if name == "another name":
        other = await at(second_cluster, empty_stage, await new_namespace(second_cluster))
    database = empty_stage.database
    async with empty_stage.worker():
        handle = await empty_stage.start("Play", ["add a", "ask x", "add b"])
        await empty_stage.waiting()
        installation = database.value("SELECT id FROM stepwell.installation")

        if name == "the same name":
            unasked = await command("stepwell", "move-namespace", **servers_of(other))
            assert "Sagas that are open: 1" in unasked.stdout
            assert ANOTHER in await refusal_of(other)
        assert (await command("stepwell", "move-namespace", "--yes", **servers_of(other))).returncode == 0

        await handle.signal("approve")
        assert "serves the Temporal namespace" in await retrying(handle)

    async with other.worker():
        await Operations(other.client).recover("test", "undo")
    assert (lines(database), database.value("SELECT id FROM stepwell.installation")) == (["+a", "-a"], installation)


async def test_credentials_that_may_not_describe_the_namespace_are_checked_by_name(
    waiting, empty_stage, monkeypatch, caplog
):
    async def denied(*_, **__):
        raise RPCError("Request unauthorized.", RPCStatusCode.PERMISSION_DENIED, b"")

    first_id = bound_id(empty_stage)
    monkeypatch.setattr(empty_stage.client.workflow_service, "describe_namespace", denied)

    assert await is_served(empty_stage)
    assert "only its name is checked" in caplog.text
    assert bound_id(empty_stage) == first_id
