"""Sagas at the limits of a Temporal server, and on one that pauses workflows or versions its workers."""

import asyncio

import pytest
from temporalio import workflow
from temporalio.api.enums.v1 import WorkflowTaskFailedCause
from temporalio.api.workflowservice.v1 import PauseWorkflowExecutionRequest, SetWorkerDeploymentCurrentVersionRequest
from temporalio.client import Client
from temporalio.common import VersioningBehavior, WorkerDeploymentVersion
from temporalio.service import RPCError
from temporalio.worker import Replayer, Worker, WorkerDeploymentConfig

from stepwell import Operations, Saga, SetupError, Subtask
from stepwell.execution.workflow_status import pinned_version
from stepwell.saga import call_queue
from stepwell.testing import Harness, eventually
from stepwell.testing.servers import new_namespace, running_temporal
from tests.apps.ledger import add, add_slowly, lines
from tests.apps.play import Play
from tests.conftest import BIN, ROOT, failure_of, servers_of
from tests.faults.temporal import events_of, paused

PENDING_LIMIT = WorkflowTaskFailedCause.WORKFLOW_TASK_FAILED_CAUSE_PENDING_ACTIVITIES_LIMIT_EXCEEDED
MAX_PENDING, MAX_EVENTS = 250, 3000


@pytest.fixture(scope="module")
def strict_temporal():
    settings = {
        "limit.numPendingActivities.error": MAX_PENDING,
        "limit.historyCount.error": MAX_EVENTS,
        "frontend.WorkflowPauseEnabled": "true",
        "worker.perNamespaceWorkerCount": 1,
    }
    with running_temporal(*(f"--dynamic-config-value={name}={value}" for name, value in settings.items())) as temporal:
        yield temporal.address


@pytest.fixture
async def strict(database, stepwell_app, strict_temporal):
    namespace, plugin = await new_namespace(strict_temporal), stepwell_app.plugin(database.url)
    return Harness(stepwell_app, database, await Client.connect(strict_temporal, namespace=namespace, plugins=[plugin]))


@pytest.mark.slow
async def test_more_steps_at_once_than_temporal_allows_all_commit_and_replay(strict):
    async with strict.worker():
        handle = await strict.start("Play", [[f"add {n} {n}" for n in range(MAX_PENDING + 20)], "add last"])
        assert (await handle.result())[-1] == "LAST"

    assert len(set(lines(strict.database))) == MAX_PENDING + 21
    failed = await events_of(handle, "WORKFLOW_TASK_FAILED")
    assert PENDING_LIMIT not in [event.workflow_task_failed_event_attributes.cause for event in failed]
    replayer = Replayer(workflows=[Play], plugins=[strict.app.plugin(strict.database.url)])
    await replayer.replay_workflow(await handle.fetch_history())


async def test_a_cancel_gets_past_a_full_queue_and_what_waited_never_runs(strict, world, monkeypatch):
    monkeypatch.setattr(call_queue, "MAX_IN_FLIGHT", 2)
    reply = asyncio.Event()
    world.scripts["pay 0"], world.scripts["pay 1"] = [reply.wait], [reply.wait]
    async with strict.worker():
        handle = await strict.start("Play", [[f"pay {n}" for n in range(5)]])
        await eventually(lambda: len(world.requests) == 2)
        await handle.cancel()
        await eventually(lambda: "saga:undoing" in strict.database.journal("test"))
        reply.set()
        await failure_of(handle)

    assert sorted(world.log) == ["pay 0", "pay 1", "repay 0", "repay 1"]


@workflow.defn(sandboxed=False)
class Bulky:
    @workflow.run
    async def run(self, how: str) -> None:
        async with Saga() as saga:
            if how == "steps":
                await asyncio.gather(*(saga.run(add_slowly, f"{n}{'x' * 600_000}") for n in range(8)))
            else:
                # The step takes the one local activity, so the subtasks have to go through Temporal.
                subtasks = [Subtask(str(n), Bulky.run, "x" * 600_000) for n in range(4)]
                await asyncio.gather(saga.run(add, "a"), saga.delegate(*subtasks))


async def test_large_calls_at_once_stay_within_one_message_and_too_large_a_call_says_so(empty_stage):
    stage = empty_stage
    async with Worker(stage.client, task_queue="play", workflows=[Bulky]):
        await stage.run(Bulky.run, "steps")
        failure = await failure_of(stage.run(Bulky.run, "subtasks", id="too large"))

    assert len([line for line in lines(stage.database) if len(line) > 600_000]) == 8
    assert "Temporal takes 2 MiB at most" in failure.message
    assert stage.database.status("too large") == "undone"


@pytest.mark.slow
async def test_a_saga_that_outgrows_its_history_is_found_and_undone(strict):
    async with strict.worker():
        handle = await strict.start("Play", ["add a", "pause"])
        await paused(handle)

        async def is_terminated():
            signals = [handle.signal("stepwell_answered", "nothing") for _ in range(100)]
            return any(isinstance(one, RPCError) for one in await asyncio.gather(*signals, return_exceptions=True))

        await eventually(is_terminated, within=120)
        operations = Operations(strict.client)
        [saga] = await eventually(operations.needing_attention)
        assert "terminated" in saga.attention["workflow"]
        assert (await operations.recover("test", "undo")).outcome == "undone"
    assert lines(strict.database) == ["+a", "-a"]


async def test_a_paused_workflow_has_not_ended(strict):
    client, operations = strict.client, Operations(strict.client)
    async with strict.worker():
        handle = await strict.start("Play", ["add a", "pause"])
        await paused(handle)
        pause = PauseWorkflowExecutionRequest(namespace=client.namespace, workflow_id="test", request_id="pause")
        await client.workflow_service.pause_workflow_execution(pause)
        assert (await handle.describe()).status.name == "PAUSED"

        assert await operations.needing_attention() == []
        assert await operations.sweep("play", recover=True) == 0
        assert (await operations.recover("test", "undo")).outcome == "handed_over"
        with pytest.raises(SetupError, match="is running"):
            await operations.dismiss("test")
    assert lines(strict.database) == ["+a"]


def pinned_workflow(build):
    async def run(self) -> str:
        async with Saga() as saga:
            await saga.run(add, build)
            await saga.approval("go")
        return build

    run.__qualname__ = "Pinned.run"
    declare = workflow.defn(sandboxed=False, versioning_behavior=VersioningBehavior.PINNED)
    return declare(type("Pinned", (), {"run": workflow.run(run), "__module__": __name__}))


def versioned_worker(client, build):
    config = WorkerDeploymentConfig(WorkerDeploymentVersion("play", build), use_worker_versioning=True)
    return Worker(client, task_queue="play", workflows=[pinned_workflow(build)], deployment_config=config)


async def make_current(client, build):
    request = SetWorkerDeploymentCurrentVersionRequest(
        namespace=client.namespace, deployment_name="play", build_id=build, identity=client.identity
    )

    async def is_set():
        try:
            return await client.workflow_service.set_worker_deployment_current_version(request) is not None
        except RPCError:
            return False  # no worker of the build has polled yet

    await eventually(is_set)


@pytest.mark.slow
async def test_a_pinned_saga_is_recovered_by_the_build_that_began_it(strict):
    client, operations = strict.client, Operations(strict.client)
    async with versioned_worker(client, "1"), versioned_worker(client, "2"):
        await make_current(client, "1")
        for saga_id in ("resumed", "swept", "moved"):
            handle = await strict.start("Pinned", id=saga_id)
            await strict.waiting(saga_id)
            await eventually(lambda handle=handle: events_of(handle, "WORKFLOW_TASK_COMPLETED"))
            await handle.terminate()
        await make_current(client, "2")

        async def runs_on_2():
            handle = await strict.start("Pinned", id=f"new-{len(lines(strict.database))}")
            await handle.signal("approve")
            return await handle.result() == "2"

        await eventually(runs_on_2)
        assert (await operations.recover("resumed")).outcome == "resumed"
        assert (await operations.recover("moved", "undo", current_version=True)).outcome == "undone"
        await operations.sweep("play", recover=True)
        await client.get_workflow_handle("recovery:swept").result()

        for saga_id in ("resumed", "swept"):
            await client.get_workflow_handle(saga_id).signal("approve")
            assert await client.get_workflow_handle(saga_id).result() == "1"
        undo = await client.get_workflow_handle("moved").describe()
        assert undo.raw_info.versioning_info.deployment_version.build_id == "2"


@pytest.mark.slow
async def test_the_worker_command_takes_its_build_from_the_environment(strict, background):
    build = {"STEPWELL_DEPLOYMENT": "play", "STEPWELL_BUILD_ID": "7", "STEPWELL_APP": "tests.apps.play:app"}
    background(BIN / "stepwell", "worker", cwd=ROOT, **servers_of(strict), **build)
    await make_current(strict.client, "7")

    handle = await strict.start("Play", ["add a"])

    assert await handle.result() == ["A"]
    assert await pinned_version(strict.client, "test") == WorkerDeploymentVersion("play", "7")
