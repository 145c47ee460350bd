"""The plugin leaves code that has no saga unchanged, and looks after a saga's ids, closing and failures."""

import asyncio
import enum
import operator
import pickle
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any, NamedTuple
from uuid import UUID

import pytest
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.graph import START, StateGraph
from pydantic import BaseModel
from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.converter import DataConverter, DefaultPayloadConverter
from temporalio.exceptions import ApplicationError
from temporalio.worker import Worker

from stepwell import Saga, Transaction, step
from stepwell.testing import eventually
from tests.apps.ledger import STEPS, Tally, add, lines
from tests.apps.wiring import harness_with
from tests.conftest import command, failure_of, servers_of
from tests.faults.temporal import paused, retrying
from tests.plugin import one_file


class Colour(enum.IntEnum):
    RED = 1


@dataclass
class Upload:
    data: bytes
    tags: set[str]
    sizes: dict[str, int]
    at: datetime
    id: UUID
    colour: Colour
    whole: int
    loose: Any
    length: int = field(init=False, default=0)


class Price(BaseModel):
    amount: Decimal


@activity.defn
async def send_back(upload: Upload) -> Upload:
    return upload


@workflow.defn(sandboxed=False)
class Ordinary:
    """A workflow that has no saga, in the same module as workflows that do."""

    @workflow.run
    async def run(self, upload: Upload, nothing: Price) -> tuple[Upload, str]:
        signals = []
        workflow.set_signal_handler("approve", lambda: signals.append("approve"))
        back = await workflow.execute_activity(send_back, upload, start_to_close_timeout=timedelta(seconds=10))
        return back, repr((upload, back, nothing, signals))


@workflow.defn(sandboxed=False)
class NeedsPydantic:
    @workflow.run
    async def run(self, price: Price, day: date, either: int | float) -> tuple[Decimal, date, float]:
        return price.amount * 2, day, either


async def test_a_workflow_with_no_saga_reads_and_writes_its_payloads_as_it_did(empty_stage, stepwell_temporal):
    plain, plugged = await Client.connect(stepwell_temporal, namespace=empty_stage.client.namespace), empty_stage.client
    at = datetime(2026, 1, 1, tzinfo=UTC)
    upload = Upload(b"\xff\0", {"a"}, {"z": 1, "a": 2}, at, UUID(int=1), Colour.RED, 1.5, {"y": at, "b": (1,)})
    upload.length, results = 2, []
    for number, (starter, server) in enumerate([(plain, plain), (plain, plugged), (plugged, plugged)]):
        options = {"id": str(number), "task_queue": str(number), "start_signal": "approve"}
        async with Worker(server, task_queue=str(number), workflows=[Ordinary], activities=[send_back]):
            results.append(await starter.execute_workflow(Ordinary.run, args=[upload, None], **options))

    assert results == [results[0]] * 3


async def test_a_workflow_that_relies_on_pydantic_conversion_still_gets_it(empty_stage):
    harness = await harness_with(empty_stage, workflows=[NeedsPydantic])
    async with harness.worker():
        result = await harness.run(NeedsPydantic.run, Price(amount="1.50"), date(2026, 1, 2), 1.5)
    assert result == (Decimal("3.00"), date(2026, 1, 2), 1.5)


def test_the_converter_can_be_sent_to_an_activity_in_a_process_pool(empty_stage):
    converter = empty_stage.client.data_converter
    for sent in (converter.payload_converter, converter.payload_converter_class):
        copy = pickle.loads(pickle.dumps(sent))
        copy = copy() if isinstance(copy, type) else copy
        assert copy.from_payload(copy.to_payload(Decimal(2)), Decimal) == 2


class Line(NamedTuple):
    price: Decimal
    count: int


def test_a_client_reads_each_type_as_that_type_and_an_iterator_once(empty_stage):
    converter = empty_stage.client.data_converter.payload_converter
    for hint, value in [
        (Line, Line(Decimal(1), 2)),
        (Counter[str], Counter("ab")),
        (datetime | date, date(2026, 1, 2)),
    ]:
        assert repr(converter.from_payload(converter.to_payload(value), hint)) == repr(value)
    sent = converter.to_payload({"ids": map(str, [1, 2]), "count": 2})
    assert converter.from_payload(sent) == {"ids": ["1", "2"], "count": 2}


@step
async def keys_of(tx: Transaction, given: dict[str, int]) -> dict[str, int]:
    return given


@workflow.defn(sandboxed=False)
class InOrder:
    @workflow.run
    async def run(self, given: dict[str, int]) -> list[list[str]]:
        async with Saga() as saga:
            return [list(given), list(await saga.run(keys_of, {"z": 1, "a": 2}))]


class UserConverter(DefaultPayloadConverter):
    pass


@pytest.mark.parametrize("has_own_converter", [False, True])
async def test_a_step_gets_keys_in_their_order_whatever_the_converter(empty_stage, has_own_converter):
    converter = DataConverter(UserConverter) if has_own_converter else None
    harness = await harness_with(empty_stage, converter, workflows=[InOrder], steps=[keys_of])
    async with harness.worker():
        assert await harness.run("InOrder", {"y": 1, "b": 2}) == [
            ["b", "y"] if has_own_converter else ["y", "b"],
            ["z", "a"],
        ]


async def test_a_program_in_one_file_keeps_its_listeners_single_and_its_values_exact(empty_stage):
    harness = await harness_with(empty_stage, workflows=[one_file.Book], steps=[one_file.book, one_file.in_oslo])
    async with harness.worker():
        for number in "123":
            result = await harness.run("Book", {"at": "2026-01-01T00:00:00Z"}, id=number)
            assert result == ["Europe/Oslo", ["at"], True, "Decimal('1.50')", "A"]

    assert lines(harness.database) == ["BLUE", "AUDITED"] * 3


class Chat(BaseModel):
    said: Annotated[list[str], operator.add] = []


@pytest.mark.slow
@pytest.mark.parametrize("graph_is_first", [True, False])
async def test_a_saga_never_writes_over_a_graphs_thread(stage, graph_is_first, tmp_path):
    thread = {"configurable": {"thread_id": "test"}}
    with PostgresSaver.from_conn_string(stage.database.url) as saver:
        graph = (
            StateGraph(Chat).add_node("reply", lambda _: {"said": ["noted"]}).add_edge(START, "reply").compile(saver)
        )
        before = graph_is_first and graph.invoke({"said": ["hello"]}, thread)
        handle = await stage.start("Play", ["add " + "a" * 300, "pause", "mirror-lines 1"])
        await paused(handle)
        before = before or graph.invoke({"said": ["hello"]}, thread)
        await handle.signal("go")
        await handle.result()

        checkpoint = saver.get({"configurable": {"thread_id": "test", "checkpoint_ns": "stepwell"}})
        assert checkpoint["channel_values"] == {"last": "+" + "a" * 300, "lines": 2}
        for arguments in (["audit"], ["prune", "--keep-days", "0"], ["restore", "test"], ["audit"]):
            assert graph.get_state(thread).values == before
            done = await command("stepwell", *arguments, **servers_of(stage), STEPWELL_STORAGE=str(tmp_path))
            assert done.returncode == 0, done.stdout + done.stderr


@workflow.defn(sandboxed=False)
class Ending:
    @workflow.run
    async def run(self, how: str, is_continued: bool) -> None:
        if how == "abandons":
            self.task = asyncio.create_task(self.open(lambda: False))
            await workflow.wait_condition(lambda: getattr(self, "has_added", False))
        elif not is_continued:
            async with Saga(state=Tally) as saga:
                await saga.run(add, "a")
                workflow.continue_as_new(args=[how, True])
        elif how == "fails":
            raise ApplicationError("at once")
        elif how == "is cancelled":
            await workflow.wait_condition(lambda: False)

    async def open(self, until):
        async with Saga(state=Tally) as saga:
            self.has_added = await saga.run(add, "a")
            await workflow.wait_condition(until)


@pytest.mark.parametrize("how", ["returns", "fails", "is cancelled", "abandons"])
async def test_a_saga_is_closed_whichever_way_its_last_run_ends(empty_stage, how):
    harness = await harness_with(empty_stage, workflows=[Ending], steps=STEPS, states=[Tally])
    async with harness.worker():
        handle = await harness.start("Ending", how, False)
        if how == "is cancelled":
            latest = harness.client.get_workflow_handle("test")
            await eventually(lambda: is_another_run(latest, handle))
            await latest.cancel()
        await (handle.result() if how == "returns" else failure_of(handle))

    found = harness.database.status("test"), lines(harness.database)
    assert found == (("completed", ["+a"]) if how == "returns" else ("undone", ["+a", "-a"]))
    assert f'"lines":{len(found[1])}' in harness.database.value("SELECT state FROM stepwell.sagas")


async def is_another_run(latest, first):
    return (await latest.describe()).run_id != first.first_execution_run_id


@workflow.defn(sandboxed=False)
class Child:
    @workflow.run
    async def run(self, name: str) -> str:
        async with Saga(name, state=Tally) as saga:
            await saga.run(add, name)
        return workflow.info().workflow_id


@workflow.defn(sandboxed=False)
class Parent:
    @workflow.run
    async def run(self) -> list[str]:
        async with Saga():
            started = await workflow.start_child_workflow(Child.run, "a")
            others = [
                workflow.execute_child_workflow(Child.run, "b"),
                workflow.execute_child_workflow(Child.run, "c", id="own"),
            ]
            return [started.id, await started, *await asyncio.gather(*others)]


async def test_a_child_with_no_id_is_the_same_saga_when_its_parent_runs_again(empty_stage):
    harness = await harness_with(empty_stage, workflows=[Parent, Child], steps=STEPS, states=[Tally])
    async with harness.worker():
        for _ in range(2):
            assert await harness.run("Parent") == ["test/Child#1", "test/Child#1", "test/Child#2", "own"]
    assert sorted(lines(harness.database)) == ["+a", "+b", "+c"]


@step
async def verbose(tx: Transaction) -> None:
    def deep(level):
        return deep(level - 1) if level else {}["region " + "é" * 5000]

    try:
        deep(50)
    except KeyError as error:
        raise ValueError(f"no {error}") from error


@workflow.defn(sandboxed=False)
class Verbose:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await saga.run(verbose)


async def test_a_failure_of_any_size_shows_its_cause_in_temporal(empty_stage):
    harness = await harness_with(empty_stage, workflows=[Verbose], steps=[verbose])
    async with harness.worker():
        assert (await retrying(await harness.start("Verbose"))).startswith("ValueError: no 'region éé")
