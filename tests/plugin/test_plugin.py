"""The plugin in a user's own client and worker."""

import asyncio
import base64
from dataclasses import replace
from datetime import timedelta

import pytest
from pydantic import BaseModel
from temporalio import activity, workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.converter import DataConverter, DefaultPayloadConverter, PayloadCodec
from temporalio.worker import Worker
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner

from stepwell import Saga, SetupError, Stepwell, Transaction, step
from stepwell.saga.sandbox import with_passthrough_modules
from tests.apps.ledger import STEPS, Tally, add, gate, lines
from tests.apps.play import Play
from tests.conftest import failure_of
from tests.faults.temporal import events_of, has_event, worker_of
from workers.main import app as shop


@activity.defn
async def greet(name: str) -> str:
    return f"hello {name}"


@workflow.defn(sandboxed=False)
class Mixed:
    @workflow.run
    async def run(self) -> str:
        async with Saga() as saga:
            greeting = await workflow.execute_activity(greet, "a", start_to_close_timeout=timedelta(seconds=10))
            await workflow.sleep(0.01)
            return await saga.run(add, greeting, summary="Say it")


@workflow.defn(sandboxed=False)
class HasItsOwnApprove:
    approved = None

    @workflow.run
    async def run(self) -> str:
        async with Saga():
            await workflow.wait_condition(lambda: self.approved is not None)
        return self.approved

    @workflow.signal
    def approve(self, by: str) -> None:
        self.approved = by


@workflow.defn(sandboxed=False)
class TwoSagas:
    @workflow.run
    async def run(self) -> None:
        for name in "ab":
            async with Saga() as saga:
                await saga.run(add, name)


class Scrambler(PayloadCodec):
    async def encode(self, payloads):
        return [Payload(metadata={"encoding": b"b64"}, data=base64.b64encode(p.SerializeToString())) for p in payloads]

    async def decode(self, payloads):
        return [Payload.FromString(base64.b64decode(p.data)) for p in payloads]


class TheirConverter(DefaultPayloadConverter):
    pass


async def test_it_joins_a_users_own_worker_converter_and_codec(empty_stage, stepwell_temporal):
    client = await Client.connect(
        stepwell_temporal,
        namespace=empty_stage.client.namespace,
        data_converter=DataConverter(payload_converter_class=TheirConverter, payload_codec=Scrambler()),
        plugins=[Stepwell(empty_stage.database.url, steps=STEPS, states=[Tally])],
    )
    workflows = [Mixed, HasItsOwnApprove, Play]
    async with Worker(client, task_queue="theirs", workflows=workflows, activities=[greet]):
        assert await client.execute_workflow(Mixed.run, id="mixed", task_queue="theirs") == "HELLO A"
        approved = {"task_queue": "theirs", "start_signal": "approve"}
        assert await client.execute_workflow("HasItsOwnApprove", id="own", start_signal_args=["me"], **approved) == "me"
        script = ["slow b", "continue", "ask x", "refuse"]
        assert (await failure_of(client.execute_workflow("Play", script, id="play", **approved))).message == "scripted"

    assert lines(empty_stage.database) == ["+hello a", "+b", "-b"]


async def test_steps_take_the_fast_path_one_at_a_time_and_can_opt_out(stage):
    handle = await stage.start("Play", ["add a", "slow b", ["add c", "add d"]])
    await handle.result()

    regular = await events_of(handle, "ACTIVITY_TASK_SCHEDULED")
    assert [e.activity_task_scheduled_event_attributes.activity_type.name for e in regular] == ["add_slowly", "add"]
    summaries = [event.user_metadata.summary.data for event in await events_of(handle, "MARKER_RECORDED")]
    assert summaries == [b'"Add a line"', b'"Add a line"', b'"Close the saga: completed"']


async def test_a_slow_local_attempt_falls_back_to_a_regular_activity(stage):
    with gate(stage.database, "+a"):
        handle = await stage.start("Play", ["add a"])
        await has_event(handle, "ACTIVITY_TASK_SCHEDULED")

    assert (await handle.result(), lines(stage.database)) == (["A"], ["+a"])


@pytest.mark.parametrize(
    ("missing", "message"), [("steps", "the step add. Add it to steps"), ("states", "the state Tally")]
)
async def test_what_the_worker_was_not_given_is_named_in_the_web_ui(empty_stage, missing, message):
    async with worker_of(empty_stage, replace(empty_stage.app, **{missing: []})):
        [failed, *_] = await has_event(await empty_stage.start("Play", ["add a"]), "WORKFLOW_TASK_FAILED")

    assert message in failed.workflow_task_failed_event_attributes.failure.message


async def test_a_workflow_id_has_one_saga(empty_stage):
    async with worker_of(empty_stage, replace(empty_stage.app, workflows=[TwoSagas])):
        assert "a workflow id has only one" in (await failure_of(empty_stage.run("TwoSagas"))).message

    assert lines(empty_stage.database) == ["+a"]


async def test_a_worker_on_a_database_that_is_not_migrated_says_so(empty_stage, stepwell_postgres):
    with pytest.raises(SetupError, match="Run `stepwell migrate`"):
        async with worker_of(empty_stage, database=stepwell_postgres.postgres.url(stepwell_postgres.create())):
            await asyncio.Future()


def test_steps_and_their_models_are_shared_with_the_sandbox_and_workflows_are_not():
    runner = with_passthrough_modules(
        SandboxedWorkflowRunner(), shop.plugin("postgresql://x").runtime.registry, shop.workflows
    )

    shared = runner.restrictions.passthrough_modules
    assert {"stepwell", "activities.orders", "activities.models"} <= shared
    assert not {"workflows", "workflows.order"} & shared


def test_mistakes_in_wiring_are_caught_at_once():
    class NoDefault(BaseModel):
        status: str

    class NotData:
        pass

    @step
    async def opaque(tx: Transaction) -> NotData: ...

    for wiring, message in [
        ({"steps": [add, step(name="add")(opaque.function)]}, "Pydantic can store"),
        ({"steps": [add, step(add.function)]}, "two steps for the name add"),
        ({"steps": [add.function]}, "is not a step"),
        ({"states": [NoDefault]}, "needs a default"),
    ]:
        with pytest.raises(SetupError, match=message):
            Stepwell("postgresql://x", **wiring)
    with pytest.raises(TypeError, match=r"must take \(tx, result\)"):
        opaque.undo(lambda tx: None)
    with pytest.raises(TypeError, match="point of no return"):
        step(point_of_no_return=True)(opaque.function).undo(lambda tx, result: None)
