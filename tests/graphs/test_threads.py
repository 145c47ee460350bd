"""A thread outlives its runs, which take turns on it."""

import asyncio
from typing import Annotated, TypedDict

import pytest
from langgraph.channels import DeltaChannel
from langgraph.func import entrypoint
from langgraph.types import interrupt
from temporalio import workflow

from stepwell import Saga
from stepwell.graphs import DurableGraph, run_step
from stepwell.testing import eventually
from tests.apps.ledger import STEPS, add, lines, switch
from tests.conftest import failure_of
from tests.graphs.building import Log, approve, chain, on_stock_saver, open_approval, state_of, thread

ON_T = {"thread_id": "t"}


async def write_last(state):
    return {"log": [await run_step(add, state["log"][-1])]}


async def check(state):
    if state["log"][-1] == "BAD":
        raise ValueError("bad")
    if state["log"][-1] == "ASK":
        return {"log": [interrupt("ok?")]}
    return None


class DeltaLog(TypedDict):
    log: Annotated[list, DeltaChannel(lambda log, writes: log + [line for write in writes for line in write])]


@pytest.mark.parametrize("state", [Log, DeltaLog])
async def test_an_undone_run_leaves_the_state_from_before_it_and_deletes_nothing(serve, database, state):
    async def write(log: state):
        return await write_last(log)

    graph = chain(state=state, write=write, check=check)
    harness = await serve(graph)
    await failure_of(harness.run("Graph", {"log": ["bad"]}, ON_T, id="0"))
    await harness.run("Graph", {"log": ["a"]}, ON_T, id="1")

    await failure_of(harness.run("Graph", {"log": ["bad"]}, ON_T, id="2"))

    restored = state_of(graph, database, "t")
    assert (restored.values, restored.next) == ({"log": ["a", "A"]}, ())
    assert (restored.metadata["stepwell_saga"], restored.metadata["stepwell_undo"]) == ("2", True)
    with on_stock_saver(graph, database) as stock:
        assert ["a", "A", "bad", "BAD"] in [past.values["log"] for past in stock.get_state_history(thread("t"))]
    assert await harness.run("Graph", {"log": ["b"]}, ON_T, id="3") == {"log": ["a", "A", "b", "B"]}


async def test_an_undo_restores_an_entrypoints_previous_and_a_subgraphs_memory(serve):
    memory = chain(keep=lambda state: None, compile={"checkpointer": True})

    @entrypoint()
    async def main(word, *, previous):
        remembered = (await memory.ainvoke({"log": [word]}))["log"]
        assert word != "bad"
        return entrypoint.final(value=[previous, remembered], save=word)

    harness = await serve(main)
    await harness.run("Graph", "a", ON_T, id="1")
    await failure_of(harness.run("Graph", "bad", ON_T, id="2"))

    assert await harness.run("Graph", "b", ON_T, id="3") == ["a", ["a", "b"]]


async def test_a_run_goes_on_from_a_thread_that_stock_langgraph_left_at_an_interrupt(serve, database):
    async def after(state):
        return {"log": [await run_step(add, "after")]}

    graph = chain(ask=lambda state: {"log": [interrupt("ok?")]}, after=after)
    with on_stock_saver(graph, database) as stock:
        stock.invoke({"log": ["stock"]}, thread("t"))
    harness = await serve(graph)
    handle = await harness.start("Graph", None, ON_T)

    await approve(harness, "ask", value="yes")

    assert await handle.result() == {"log": ["stock", "yes", "AFTER"]}


async def test_runs_on_one_thread_take_turns_in_order_even_across_an_interrupt(serve, database):
    harness = await serve(chain(write=write_last, check=check))
    handles = [await harness.start("Graph", {"log": ["ask"]}, ON_T, id="first")]
    await open_approval(harness, "check", "first")
    for name in ("cancelled", "bad", "b", "c"):
        handles.append(await harness.start("Graph", {"log": [name]}, ON_T, id=name))
        await eventually(lambda name=name: database.sql("SELECT 1 FROM stepwell.graph_runs WHERE saga_id = %s", name))
    await handles[1].cancel()
    await failure_of(handles[1])
    assert lines(database) == ["+ask"]

    await approve(harness, "check", "first", value="yes")

    assert await handles[-1].result() == {"log": ["ask", "ASK", "yes", "b", "B", "c", "C"]}
    assert lines(database) == ["+ask", "+bad", "-bad", "+b", "+c"]


async def test_of_many_runs_at_once_on_one_thread_none_is_lost(serve):
    harness = await serve(chain(write=write_last))

    results = await asyncio.gather(*(harness.run("Graph", {"log": [name]}, ON_T, id=name) for name in "abcdefgh"))

    assert sorted(len(result["log"]) for result in results) == list(range(2, 17, 2))


async def test_the_thread_of_another_workflows_own_checkpoints_is_refused(serve, database):
    harness = await serve(chain(write=write_last))
    await harness.run("Graph", {"log": ["a"]}, id="order-1")

    failure = await failure_of(harness.run("Graph", {"log": ["b"]}, {"thread_id": "order-1"}))

    assert "another thread_id" in failure.message
    assert (lines(database), database.status("test")) == (["+a"], "undone")


async def test_time_travel_runs_the_steps_again_in_a_new_run(serve, database):
    graph = chain(write=write_last)
    harness = await serve(graph)
    await harness.run("Graph", {"log": ["a"]}, ON_T, id="1")
    with on_stock_saver(graph, database) as stock:
        before_write = next(past for past in stock.get_state_history(thread("t")) if past.next == ("write",))
        stock.update_state(before_write.config, {"log": ["b"]})

    assert await harness.run("Graph", None, ON_T, id="2") == {"log": ["a", "b", "B"]}
    assert lines(database) == ["+a", "+b"]


writer = DurableGraph(chain(write=write_last), name="Graph", steps=STEPS)


@workflow.defn
class UndoneLater:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await writer.run(saga, {"log": ["a"]}, thread_id="t")
            await saga.approval("end")
            await saga.run(add, "end")


async def test_an_undo_does_not_take_away_a_later_run_of_another_saga(serve, database):
    switch(database, "+end", "refuse")
    harness = await serve(writer, workflows=[UndoneLater])
    handle = await harness.start(UndoneLater.run)
    await open_approval(harness, "end")
    await harness.run("Graph", {"log": ["b"]}, ON_T, id="later")

    await approve(harness, "end")

    assert "later has used the thread t since" in (await failure_of(handle)).message
    assert (lines(database), database.status("test")) == (["+a", "+b", "-a"], "needs_attention")
    assert state_of(chain(write=write_last), database, "t").values == {"log": ["a", "A", "b", "B"]}
