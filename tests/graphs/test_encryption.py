"""A graph's values under encryption and with object storage."""

import sys
from typing import TypedDict

import pytest
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.checkpoint.serde import _msgpack
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from langgraph.config import get_stream_writer
from langgraph.func import entrypoint, task
from langgraph.graph import START, StateGraph
from langgraph.runtime import Runtime
from langgraph.types import Send, interrupt
from pydantic import BaseModel

from stepwell import Operations, Stepwell
from stepwell.graphs import DurableGraph, run_step
from stepwell.ops import retention
from stepwell.ops.operations import runtime_of
from tests.apps import private
from tests.apps.configured import new_key
from tests.apps.private import MARKER, noise
from tests.conftest import failure_of
from tests.graphs.building import approve, chain, on_stock_saver, open_approval, thread
from tests.graphs.operating import Script, start
from tests.payloads.test_encryption import histories_with_the_marker, tables_with_the_marker

KEY = new_key()


@pytest.fixture
def encrypted(monkeypatch):
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", KEY)


def read(graph, database, thread_id="graph:test", **options):
    """Each state of a thread, newest first, as the stock saver reads it."""
    plugin = Stepwell(database.url, **options)
    try:
        with PostgresSaver.from_conn_string(database.url) as saver:
            saver.serde = plugin.serializer()
            return [state.values for state in graph.copy({"checkpointer": saver}).get_state_history(thread(thread_id))]
    finally:
        plugin.runtime.database.sync_engine.dispose()


class Form(TypedDict, total=False):
    log: list
    text: str
    answer: str


def everywhere():
    """A graph that puts the marker wherever a graph has values."""

    @task
    async def inner(text):
        return await run_step(private.keep, text)

    async def write(state, runtime: Runtime):
        get_stream_writer()({"chunk": MARKER, "context": runtime.context})
        return {"text": (await inner(MARKER))["kept"]}

    def ask(state):
        return {"answer": interrupt({"about": state["text"]})}

    async def end(state):
        if state["answer"].endswith("raise"):
            raise ValueError(MARKER)
        if state["answer"].endswith("refuse"):
            await run_step(private.decline, MARKER)
        await run_step(private.post, MARKER)

    builder = StateGraph(Form).add_node(write).add_node("sub", chain(state=Form, ask=ask)).add_node(end)
    builder.add_conditional_edges(START, lambda state: [Send("write", {"text": MARKER})])
    return builder.add_edge("write", "sub").add_edge("sub", "end").compile(interrupt_before=["end"])


@pytest.mark.parametrize("way", ["workflow", "saga"])
@pytest.mark.parametrize("key", [KEY, ""], ids=["on", "off"])
async def test_a_graphs_text_is_in_no_table_and_no_history_unless_encryption_is_off(
    serve, database, monkeypatch, key, way
):
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", key)
    graph, steps = everywhere(), [private.keep, private.decline, private.post]
    modes = ["updates", "values", "custom", "tasks", "debug", "checkpoints"]
    harness = await serve(DurableGraph(graph, name="Graph", steps=steps, stream=modes), workflows=[Script])
    options = {"context": MARKER, "configurable": {"user": MARKER}, "metadata": {"for": MARKER}, "tags": [MARKER]}
    endings = ["complete", "raise", "refuse"]
    for ending in endings:
        if way == "saga":
            handle = await start(harness, way, MARKER, ending + "-thread", ending)
        else:
            handle = await harness.start(
                "Graph", {"log": [MARKER]}, options | {"thread_id": ending + "-thread"}, id=ending
            )
        await approve(harness, "ask", ending, value=f"{MARKER} {ending}")
        await approve(harness, "before end", ending)
        assert MARKER in str(await handle.result() if ending == "complete" else (await failure_of(handle)).message)

    tables = tables_with_the_marker(database)
    histories = await histories_with_the_marker(harness, [(ending, None) for ending in endings])

    if key:
        assert (tables, histories) == (set(), set())
    else:
        assert tables >= {"public.checkpoints", "public.checkpoint_writes", "stepwell.stream_chunks"}
        assert histories == set(endings)
    assert read(graph, database, "complete-thread")[0] == {
        "log": [MARKER],
        "text": MARKER,
        "answer": f"{MARKER} complete",
    }


class Counted(TypedDict, total=False):
    old: str
    number: int
    new: str


async def test_a_thread_that_began_in_clear_text_goes_on_and_is_erased_whole(serve, database, encrypted):
    graph = chain(state=Counted, count=lambda state: {"number": state["number"] + 1})
    with on_stock_saver(graph, database) as stock:
        stock.invoke({"old": MARKER, "number": 0}, thread("chat"))
    harness = await serve(graph)

    for number in (2, 3):
        result = await harness.run("Graph", {"new": "secret"}, {"thread_id": "chat"}, id=f"run-{number}")
        assert result == read(graph, database, "chat")[0] == {"old": MARKER, "number": number, "new": "secret"}

    inline = "SELECT DISTINCT jsonb_strip_nulls(checkpoint->'channel_values') FROM checkpoints WHERE metadata ? %s"
    assert database.sql(inline, "stepwell_run") == [({},)]
    await Operations(harness.client).forget("run-2", shared_threads=["chat"])
    assert tables_with_the_marker(database) == set()


async def test_a_paused_run_survives_encryption_being_turned_on(serve, database, monkeypatch):
    graph = chain(state=Form, ask=lambda state: {"answer": interrupt(state["text"])})
    plain = await serve(graph, has_worker=False)
    async with plain.worker(max_cached_workflows=0):
        await plain.start("Graph", {"text": "old"})
        await open_approval(plain, "ask")
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", KEY)
    harness = await serve(graph)

    await approve(harness, "ask", value=MARKER)

    assert await harness.client.get_workflow_handle("test").result() == {"text": "old", "answer": MARKER}
    assert (read(graph, database)[0], tables_with_the_marker(database)) == ({"text": "old", "answer": MARKER}, set())


async def test_rotating_the_master_key_covers_a_threads_key(serve, database, encrypted, monkeypatch):
    @entrypoint()
    def main(text, *, previous=None):
        return [*(previous or []), text]

    old, new = await serve(main, has_worker=False), new_key()
    async with old.worker():
        await old.run("Graph", "a", {"thread_id": "chat"})
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", f"{new},{KEY}")
    rotating = await serve(main, has_worker=False)

    assert await retention.rotate(runtime_of(rotating.client).database) == 2

    monkeypatch.setenv("STEPWELL_MASTER_KEYS", new)
    assert await (await serve(main)).run("Graph", "b", {"thread_id": "chat"}, id="second") == ["a", "b"]


@pytest.mark.parametrize("key", [KEY, ""], ids=["encrypted", "clear"])
async def test_large_values_go_to_object_storage(serve, database, monkeypatch, tmp_path, key):
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", key)
    monkeypatch.setenv("STEPWELL_STORAGE", str(tmp_path))
    document = noise(2_200_000)
    graph = chain(
        state=Form, scan=lambda state: {"text": document}, ask=lambda state: {"answer": interrupt(len(state["text"]))}
    )
    harness = await serve(graph)
    with on_stock_saver(graph, database) as stock:
        stock.update_state(thread("chat"), {"answer": noise(300_000)}, "ask")
    handle = await harness.start("Graph", {"log": [noise(400_000)]}, {"thread_id": "chat"})
    await approve(harness, "ask", value="yes")

    expected = {"log": [noise(400_000)], "text": document, "answer": "yes"}
    states = read(graph, database, "chat") if await handle.result() == expected else []
    assert states[0] == expected and states[1]["answer"] == noise(300_000)
    own = {"checkpoints": "metadata->>'source' <> 'update'", "checkpoint_writes": "channel <> 'answer'"}
    for table in ("checkpoints", "checkpoint_blobs", "checkpoint_writes", "stepwell.stream_chunks", "stepwell.journal"):
        longest = f"SELECT max(length(t::text)) FROM {table} AS t WHERE {own.get(table, 'true')}"
        assert database.value(longest) < 10_000, table


class Card(BaseModel):
    number: str


class Wallet(TypedDict, total=False):
    card: Card
    answer: str


async def test_strict_msgpack_still_restores_the_classes_that_the_graph_declares(
    serve, database, encrypted, monkeypatch
):
    # LangGraph reads LANGGRAPH_STRICT_MSGPACK once, on import.
    monkeypatch.setattr(_msgpack, "STRICT_MSGPACK_ENABLED", True)
    monkeypatch.setattr(sys.modules["langgraph._internal._serde"], "STRICT_MSGPACK_ENABLED", True)
    monkeypatch.setattr("langgraph.checkpoint.base.BaseCheckpointSaver.serde", JsonPlusSerializer())
    graph = chain(
        state=Wallet,
        issue=lambda state: {"card": Card(number="1")},
        ask=lambda state: {"answer": f"{interrupt('ok?')} {type(state['card']).__name__}"},
    )
    harness = await serve(graph)
    handle = await harness.start("Graph", {"answer": ""})
    await approve(harness, "ask", value="yes")

    assert await handle.result() == {"card": {"number": "1"}, "answer": "yes Card"}
    plugin = harness.client.config()["plugins"][0]
    with PostgresSaver.from_conn_string(database.url) as saver:
        saver.serde = plugin.serializer()
        assert graph.builder.compile(saver).get_state(thread()).values["card"] == Card(number="1")
