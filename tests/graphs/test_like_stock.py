"""A graph gives the same output, asks the same questions and leaves the same thread as on stock LangGraph."""

import asyncio
import json
import re
from dataclasses import dataclass, field
from pprint import pformat

import pytest
import pytest_asyncio
from langgraph.channels import Topic
from langgraph.checkpoint.postgres.aio import AsyncPostgresSaver
from langgraph.types import Command
from pydantic_core import to_jsonable_python
from temporalio import workflow
from temporalio.client import Client, WorkflowFailureError

from stepwell import App, Saga
from stepwell.graphs import DurableGraph
from stepwell.testing import Harness, eventually
from stepwell.testing.servers import new_namespace
from tests.graphs.building import on_stock_saver, thread
from tests.graphs.patterns import PATTERNS, Pattern

pytestmark = [pytest.mark.slow, pytest.mark.asyncio(loop_scope="module")]

AS_WORKFLOWS = {name: DurableGraph(pattern.build(), name=name) for name, pattern in PATTERNS.items()}
IN_SAGAS = {name: DurableGraph(pattern.build(), name=f"saga.{name}") for name, pattern in PATTERNS.items()}
RANDOM_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


@dataclass
class Seen:
    """What a caller has seen of a pattern's turns."""

    outputs: list = field(default_factory=list)
    questions: list = field(default_factory=list)
    breakpoints: int = 0
    error: str | None = None


@workflow.defn(sandboxed=False)
class InSaga:
    @workflow.run
    async def run(self, name: str, turn: int) -> str:
        config = dict(PATTERNS[name].options)
        context = config.pop("context", None)
        async with Saga([name, turn]) as saga:
            given = PATTERNS[name].turns[turn]
            return shown(
                await IN_SAGAS[name].run(saga, given, thread_id=f"saga.{name}", context=context, config=config)
            )


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def harness(stepwell_postgres, stepwell_temporal):
    """One worker for all the graphs."""
    workflows = [InSaga, *(graph.workflow for graph in AS_WORKFLOWS.values())]
    app = App(workflows=workflows, steps=[*AS_WORKFLOWS.values(), *IN_SAGAS.values()])
    with stepwell_postgres.clone(app) as database:
        plugin, namespace = app.plugin(database.url), await new_namespace(stepwell_temporal)
        harness = Harness(app, database, await Client.connect(stepwell_temporal, namespace=namespace, plugins=[plugin]))
        async with harness.worker():
            yield harness
        await plugin.runtime.database.close()


@pytest.mark.parametrize("name", PATTERNS)
async def test_a_graphs_own_workflow_does_what_stock_langgraph_does(harness, name):
    pattern = PATTERNS[name]
    options = pattern.options | {"thread_id": name}
    stock = await run_on_stock(pattern, harness.database, f"stock.{name}")

    durable = await run_turns(
        harness, pattern, name, lambda turn: (name, to_jsonable_python(pattern.turns[turn]), options)
    )

    assert shown(durable.outputs) == shown(to_jsonable_python(stock.outputs))
    assert_alike(pattern, harness.database, name, durable, stock)


@pytest.mark.parametrize("name", PATTERNS)
async def test_a_run_in_a_saga_returns_the_objects_that_invoke_does(harness, name):
    pattern = PATTERNS[name]
    stock = await run_on_stock(pattern, harness.database, f"stock.saga.{name}")

    durable = await run_turns(harness, pattern, f"saga.{name}", lambda turn: ("InSaga", name, turn))

    assert durable.outputs == [shown(output) for output in stock.outputs]
    assert_alike(pattern, harness.database, f"saga.{name}", durable, stock)


def assert_alike(pattern: Pattern, database, thread_id: str, durable: Seen, stock: Seen):
    assert durable.error == stock.error == pattern.error
    assert sorted(map(shown, durable.questions)) == sorted(map(shown, stock.questions))
    assert durable.breakpoints == stock.breakpoints
    # A run that fails is undone, which stock LangGraph does not do.
    if not pattern.error:
        history = history_of(pattern, database, thread_id)
        assert history and history == history_of(pattern, database, f"stock.{thread_id}")


async def run_on_stock(pattern: Pattern, database, thread_id: str) -> Seen:
    seen, config = Seen(), dict(pattern.options)
    context = config.pop("context", None)
    config["configurable"] = config.get("configurable", {}) | {"thread_id": thread_id}
    async with AsyncPostgresSaver.from_conn_string(database.url) as saver:
        graph = pattern.build().copy({"checkpointer": saver})
        # The stock saver would write such a channel's list in the background, while the next node may add to it.
        has_topic = any(isinstance(channel, Topic) and channel.accumulate for channel in graph.channels.values())
        for given in pattern.turns:
            while True:
                try:
                    output = await graph.ainvoke(
                        given, config, context=context, durability="sync" if has_topic else None
                    )
                except Exception as error:
                    seen.error = type(error).__name__
                    return seen
                if isinstance(output, dict) and (asked := output.get("__interrupt__")):
                    seen.questions += [to_jsonable_python(one.value) for one in asked]
                    given = Command(resume={one.id: pattern.answer(one.value) for one in asked})
                elif (await graph.aget_state(config)).next:
                    seen.breakpoints += 1
                    given = None
                else:
                    break
            seen.outputs.append(output)
    return seen


async def run_turns(harness, pattern: Pattern, thread_id: str, workflow_and_arguments) -> Seen:
    seen = Seen()
    for turn in range(len(pattern.turns)):
        handle = await harness.start(*workflow_and_arguments(turn), id=f"{thread_id}-{turn}")
        try:
            seen.outputs.append(await answer_until_done(harness.database, handle, pattern, seen))
        except WorkflowFailureError as failure:
            seen.error = failure.cause.type
            assert pattern.error, failure.cause.message
    return seen


async def answer_until_done(database, handle, pattern: Pattern, seen: Seen):
    result, answered = asyncio.ensure_future(handle.result()), set()
    query = "SELECT id, name, subject FROM stepwell.approvals WHERE saga_id = %s AND outcome IS NULL"

    def unanswered():
        return [row for row in database.sql(query, handle.id) if row[0] not in answered]

    while await eventually(lambda: result.done() or unanswered(), within=20) and not result.done():
        for approval_id, name, subject in unanswered():
            answered.add(approval_id)
            if name.startswith(("before ", "breakpoint ")):
                seen.breakpoints += 1
                await handle.signal("approve", {"id": approval_id})
            else:
                seen.questions.append(question := json.loads(subject))
                await handle.signal("approve", {"id": approval_id, "value": pattern.answer(question)})
    return result.result()


def history_of(pattern: Pattern, database, thread_id: str) -> list[str]:
    """Each checkpoint of a thread as the stock saver reads it. The first is the final state."""
    with on_stock_saver(pattern.build(), database) as graph:
        return [
            shown(
                {
                    "step": (state.metadata["step"], state.metadata["source"]),
                    "values": state.values,
                    "next": state.next,
                    "tasks": [(task.name, task.result, bool(task.error)) for task in state.tasks],
                    "interrupts": [one.value for one in state.interrupts],
                }
            )
            for state in graph.get_state_history(thread(thread_id))
        ]


def shown(value) -> str:
    """A value with its types, which `==` would not all compare, and without its random ids."""
    return RANDOM_ID.sub("ID", pformat(value))
