"""A graph runs to its end, or is undone, as a workflow of its own or inside a saga."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import TypedDict

import pytest
from langchain_core.messages import AIMessage, HumanMessage
from langgraph.func import entrypoint, task
from langgraph.graph import MessagesState
from langgraph.runtime import Runtime
from langgraph.store.memory import InMemoryStore
from langgraph.store.postgres import AsyncPostgresStore
from langgraph.types import interrupt
from pydantic import BaseModel
from temporalio import workflow
from temporalio.exceptions import CancelledError

from stepwell import Refused, Saga
from stepwell.graphs import DurableGraph, run_step, run_step_sync
from stepwell.testing import eventually
from tests.apps.ledger import STEPS, add, gate, lines, seal, switch
from tests.conftest import failure_of
from tests.graphs.building import adding, approve, chain, open_approval, parallel, state_of


async def test_a_graph_runs_its_steps_and_the_stock_saver_reads_its_thread(serve, database):
    graph = chain(first=adding("a"), second=lambda state: {"log": [run_step_sync(add, "b")]})
    harness = await serve(graph)

    assert await harness.run("Graph", {"log": ["start"]}) == {"log": ["start", "A", "B"]}
    assert lines(database) == ["+a", "+b"]
    assert state_of(graph, database).values == {"log": ["start", "A", "B"]}
    assert database.status("test") == "completed"
    assert {"add#1@first:1", "add#1@second:2"} <= set(database.journal("test"))


async def test_plain_entrypoints_do_not_starve_each_other_of_threads(serve, database):
    @task
    def write(name):
        return run_step_sync(add, name)

    @entrypoint()
    def main(name):
        return write(name).result()

    harness = await serve(main)
    names = [f"n{number}" for number in range(40)]

    assert await asyncio.gather(*(harness.run("Graph", name, id=name) for name in names)) == [n.upper() for n in names]


async def test_plain_nodes_may_run_subgraphs_on_event_loops_of_their_own(serve, database):
    def on_own_loop(name):
        return lambda state: asyncio.run(chain(write=adding(name)).ainvoke({"log": []}))

    harness = await serve(parallel(**{name: on_own_loop(name) for name in "abc"}))

    assert await harness.run("Graph", {"log": []}) == {"log": ["A", "B", "C"]}


async def test_a_number_that_json_lacks_may_be_in_the_state_but_not_in_the_output(serve):
    class Best(TypedDict):
        cost: float

    harness = await serve(chain(state=Best, start=lambda _: {"cost": float("inf")}, end=lambda _: {"cost": 1.5}))
    assert await harness.run("Graph", {"cost": 0}) == {"cost": 1.5}

    endless = DurableGraph(chain(state=Best, start=lambda _: {"cost": float("inf")}), name="Endless")
    harness = await serve(endless, has_worker=False)
    async with harness.app.worker(harness.client, task_queue="other"):
        failing = harness.client.execute_workflow("Endless", {"cost": 0}, id="endless", task_queue="other")
        assert (await failure_of(failing)).type == "Unstorable"


async def test_a_wide_fan_out_of_steps_takes_one_connection(serve, database):
    harness = await serve(parallel(**{f"n{number}": adding(str(number)) for number in range(30)}))
    with gate(database, "+0") as count_held:
        handle = await harness.start("Graph", {"log": []})
        await eventually(count_held)
        await eventually(lambda: database.value("SELECT count(*) FROM stepwell.graph_calls") == 30)
        query = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
        assert database.value(query) == 1

    assert len((await handle.result())["log"]) == 30


async def test_a_refusal_undoes_the_steps_newest_first(serve, database):
    switch(database, "+c", "refuse")
    harness = await serve(chain(a=adding("a"), b=adding("b"), c=adding("c")))

    assert Refused.find(await failure_of(harness.run("Graph", {"log": []}))).reason == "switched_off"
    assert lines(database) == ["+a", "+b", "-b", "-a"]
    assert database.status("test") == "undone"


async def test_an_exception_in_a_node_undoes_the_steps_and_is_named(serve, database):
    harness = await serve(chain(a=adding("a"), broken=lambda state: state["missing"]))

    failure = await failure_of(harness.run("Graph", {"log": []}))

    assert failure.type == "KeyError"
    assert "'missing'" in failure.message and "broken" in failure.message
    assert lines(database) == ["+a", "-a"]


async def test_a_cancel_undoes_the_steps_while_a_node_is_still_running(serve, database):
    graph = chain(a=adding("a"), slow=_never_ends)
    harness = await serve(graph)
    handle = await harness.start("Graph", {"log": []})
    await eventually(lambda: lines(database))

    await handle.cancel()

    assert isinstance(await failure_of(handle), CancelledError)
    assert lines(database) == ["+a", "-a"]
    assert state_of(graph, database).next == ()


async def _never_ends(state):
    await asyncio.Future()


async def test_a_node_may_catch_a_refusal_among_calls_that_run_at_once(serve, database):
    async def both(state):
        try:
            await asyncio.gather(run_step(add, "refused"), run_step(add, "b"), run_step(add, "c"))
        except Refused as refusal:
            return {"log": [refusal.reason]}

    switch(database, "+refused", "refuse")
    harness = await serve(chain(both=both))

    assert await harness.run("Graph", {"log": []}) == {"log": ["switched_off"]}
    assert sorted(lines(database)) == ["+b", "+c"]


async def test_a_bug_in_a_step_waits_for_a_deploy_and_is_not_the_nodes_to_catch(serve, database):
    async def careless(state):
        try:
            return {"log": [await run_step(add, "b")]}
        except Exception:
            return {"log": ["swallowed"]}

    switch(database, "+b", "bug")
    harness = await serve(chain(a=adding("a"), careless=careless))
    handle = await harness.start("Graph", {"log": []})
    await eventually(lambda: database.sql("SELECT 1 FROM stepwell.failures"))

    switch(database, "+b", None)

    assert await handle.result() == {"log": ["A", "B"]}
    assert lines(database) == ["+a", "+b"]


async def test_past_a_point_of_no_return_a_node_that_fails_is_tried_again(serve, database):
    failures = [ValueError("not yet")]

    async def sealing(state):
        await run_step(seal)

    def flaky(state):
        if failures:
            raise failures.pop()
        return {"log": ["done"]}

    harness = await serve(chain(a=adding("a"), sealing=sealing, flaky=flaky))

    assert await harness.run("Graph", {"log": []}) == {"log": ["A", "done"]}
    assert lines(database) == ["+a", "sealed"]


async def test_the_same_workflow_id_gives_the_first_outcome_and_refuses_other_input(serve, database):
    harness = await serve(chain(a=adding("a"), ask=lambda state: {"log": [interrupt("ok?")]}))
    handle = await harness.start("Graph", {"log": []})
    await approve(harness, "ask", value="yes")

    assert await handle.result() == await harness.run("Graph", {"log": []}) == {"log": ["A", "yes"]}
    assert (await failure_of(harness.run("Graph", {"log": ["other"]}))).type == "InputMismatch"
    assert lines(database) == ["+a"]


class Line(BaseModel):
    price: Decimal


class Bill(TypedDict):
    line: Line
    tax: Decimal
    count: float
    seen: list


@dataclass
class Tenant:
    name: str


async def test_json_input_gets_the_declared_types_and_the_store_and_context_are_there(serve):
    def look(state, config, runtime: Runtime[Tenant]):
        runtime.store.put((runtime.context.name,), "key", {"total": str(state["line"].price + state["tax"])})
        return {"seen": [repr(state["count"]), config["configurable"]["user"]]}

    store, graph = InMemoryStore(), chain(state=Bill, look=look)
    graph.context_schema = Tenant
    harness = await serve(graph, resources=[store])
    options = {"context": {"name": "acme"}, "configurable": {"user": "u1", "thread_id": 7}}

    result = await harness.run("Graph", {"line": {"price": "1.10"}, "tax": 0.2, "count": 3}, options)

    assert result == {"line": {"price": "1.10"}, "tax": "0.2", "count": 3, "seen": ["3", "u1"]}
    assert store.get(("acme",), "key").value == {"total": "1.30"}
    assert state_of(graph, harness.database, "7").values["seen"] == ["3", "u1"]


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"thread": "t"}, 'no option "thread"'),
        ("t", "must be an object"),
        ({"thread_id": ""}, "1 to 255"),
        ({"thread_id": "test"}, "another thread_id"),
        ({"recursion_limit": 0}, "above zero"),
        ({"configurable": {"checkpoint_id": "1"}}, "update_state"),
        ({"thread_id": "a", "configurable": {"thread_id": "b"}}, "two different"),
    ],
)
async def test_bad_options_fail_the_workflow_before_a_step_runs(serve, database, options, says):
    harness = await serve(chain(a=adding("a")))

    failure = await failure_of(harness.run("Graph", {"log": []}, options))

    assert (failure.type, lines(database)) == ("InvalidInput", [])
    assert says in failure.message


async def reply(state):
    await run_step(add, state["messages"][-1].content)
    return {"messages": [AIMessage(f"heard {len(state['messages'])}")]}


async def slow_if_told(state):
    if state["messages"][-2].content == "slow":
        await asyncio.Future()


chat = DurableGraph(chain(state=MessagesState, reply=reply, slow=slow_if_told), name="Chat", steps=STEPS)


@workflow.defn
class Conversation:
    @workflow.run
    async def run(self, said: list[str]) -> list[str]:
        heard = []
        async with Saga(said) as saga:
            for text in said:
                try:
                    async with asyncio.timeout(1 if text == "slow" else None):
                        state = await chat.run(saga, {"messages": [HumanMessage(text)]}, thread_id="chat")
                except (Refused, TimeoutError) as error:
                    heard.append(type(error).__name__)
                else:
                    assert isinstance(state["messages"][-1], AIMessage)
                    heard.append(state["messages"][-1].content)
            await saga.run(add, "end")
        return heard


async def test_in_a_saga_a_run_is_a_scope_that_is_undone_by_itself(serve, database):
    switch(database, "+two", "refuse")
    harness = await serve(chat, workflows=[Conversation])

    heard = await harness.run(Conversation.run, ["one", "two", "slow", "three"])

    assert heard == ["heard 1", "Refused", "TimeoutError", "heard 3"]
    assert lines(database) == ["+one", "+slow", "-slow", "+three", "+end"]
    assert database.status("test") == "completed"


async def test_runs_that_ended_well_are_undone_with_their_saga(serve, database):
    switch(database, "+end", "refuse")
    harness = await serve(chat, workflows=[Conversation])

    await failure_of(harness.run(Conversation.run, ["one", "two"]))

    assert lines(database) == ["+one", "+two", "-two", "-one"]
    assert state_of(chain(state=MessagesState, reply=reply), database, "chat").values == {"messages": []}
    assert database.status("test") == "undone"


async def test_an_approval_that_expires_undoes_the_run(serve, database):
    graph = parallel(a=adding("a"), ask=lambda state: interrupt("ok?"))
    harness = await serve(graph, approval_timeout=timedelta(seconds=0.5))
    handle = await harness.start("Graph", {"log": []})
    await open_approval(harness, "ask")

    assert Refused.find(await failure_of(handle)).reason == "approval_expired"
    assert lines(database) == ["+a", "-a"]


@pytest.mark.slow
async def test_the_history_is_as_long_for_500_nodes_as_for_5(serve, database):
    lengths = []
    for count in (5, 500):
        graph = chain(**{f"n{number}": adding(f"{count}-{number}") for number in range(count)})
        harness = await serve(DurableGraph(graph, name=f"Of{count}", steps=STEPS), has_worker=False)
        async with harness.worker():
            handle = await harness.start(f"Of{count}", {"log": []}, id=f"of-{count}")
            await handle.result()
        lengths.append(len((await handle.fetch_history()).events))

    assert len(lines(database)) == 505
    assert lengths[0] == lengths[1]


async def test_a_store_that_the_worker_opens_is_the_graphs_store(serve, database):
    async def remember(state, runtime):
        await runtime.store.setup()
        await runtime.store.aput(("notes",), "ada", {"likes": "tea"})

    harness = await serve(chain(remember=remember), resources=[AsyncPostgresStore.from_conn_string(database.url)])
    await harness.run("Graph", {"log": []})

    assert database.sql("SELECT key, value FROM store") == [("ada", {"likes": "tea"})]
