"""Interrupts and breakpoints are approvals, and an effect that must wait holds nothing."""

import asyncio
import json
import time
from decimal import Decimal

import pytest
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from langgraph.func import entrypoint, task
from langgraph.graph import MessagesState
from langgraph.prebuilt import ToolNode
from langgraph.types import interrupt
from pydantic import BaseModel

from stepwell import NotDone, Operations, Refused
from stepwell.graphs import run_step, run_step_sync
from stepwell.testing import eventually
from tests.apps.ledger import add, lines
from tests.apps.outside import Lost, mail, pay
from tests.conftest import failure_of
from tests.graphs.building import adding, approve, chain, on_stock_saver, open_approval, parallel, state_of, thread


def asking(question):
    async def node(state):
        answer = interrupt(question)
        await run_step(add, question)
        return {"log": [answer]}

    return node


async def holds_nothing(handle):
    return not (await handle.describe()).raw_description.pending_activities


@pytest.mark.parametrize(
    ("decision", "answer"),
    [({}, True), ({"value": False}, False), ({"value": {}}, {}), ({"value": ""}, ""), ({"value": [1.5]}, [1.5])],
)
async def test_the_value_of_the_decision_is_what_the_interrupt_returns(serve, decision, answer):
    harness = await serve(chain(ask=asking("a")))
    handle = await harness.start("Graph", {"log": []})

    await approve(harness, "ask", **decision)

    assert await handle.result() == {"log": [answer]}


async def test_several_interrupts_are_open_at_once_and_each_goes_on_when_it_is_decided(serve, database):
    graph = parallel(a=asking("a"), b=asking("b"), c=asking("c"))
    harness = await serve(graph)
    handle = await harness.start("Graph", {"log": []})
    ids = await harness.waiting(count=3)
    assert await holds_nothing(handle)
    assert [one.value for one in state_of(graph, database).interrupts] == ["a", "b", "c"]

    await handle.signal("approve", {"value": "names no approval"})
    await handle.execute_update("decide", {"id": ids["b"], "approved": True, "value": "by update"})
    await eventually(lambda: lines(database) == ["+b"])
    await Operations(harness.client).decide("test", ids["c"], approved=True, by="ops", value="on the page")
    await handle.signal("approve", {"id": ids["a"], "value": "by signal"})

    assert await handle.result() == {"log": ["by signal", "by update", "on the page"]}
    assert database.value("SELECT count(*) FROM stepwell.approvals") == 3


async def test_parallel_tasks_each_get_their_own_answer(serve):
    @task
    async def ask(question):
        return interrupt(question)

    @entrypoint()
    async def main(questions):
        return await asyncio.gather(*map(ask, questions))

    harness = await serve(main)
    handle = await harness.start("Graph", ["a", "b"])
    await harness.waiting(count=2)

    for approval_id, subject in harness.database.sql("SELECT id, subject FROM stepwell.approvals"):
        await handle.signal("approve", {"id": approval_id, "value": f"for {json.loads(subject)}"})

    assert await handle.result() == ["for a", "for b"]


async def test_one_rejection_undoes_the_run_and_withdraws_the_other_approvals(serve, database):
    harness = await serve(parallel(a=asking("a"), b=asking("b"), c=adding("c")))
    handle = await harness.start("Graph", {"log": []})

    await handle.signal("reject", {"id": (await harness.waiting(count=2))["b"]})

    assert Refused.find(await failure_of(handle)).reason == "rejected"
    assert lines(database) == ["+c", "-c"]
    assert dict(database.sql("SELECT name, outcome FROM stepwell.approvals")) == {"a": "withdrawn", "b": "rejected"}


class Amount(BaseModel):
    amount: Decimal


async def test_an_answer_that_the_response_schema_rejects_is_asked_for_again(serve, database):
    def ask(state):
        return {"log": [str(interrupt("how much?", response_schema=Amount).amount), interrupt("sure?")]}

    harness = await serve(chain(ask=ask))
    handle = await harness.start("Graph", {"log": []})

    for value in ({"amount": "a lot"}, {"amount": "1.10"}, "yes"):
        await approve(harness, "ask", value=value)

    assert await handle.result() == {"log": ["1.10", "yes"]}
    subjects = [subject for (subject,) in database.sql("SELECT subject FROM stepwell.approvals ORDER BY requested_at")]
    assert "last_answer_was_not_valid" in subjects[1]


async def test_an_answer_does_not_open_a_breakpoint_beside_it(serve, database):
    inner = chain(b=adding("b"), compile={"interrupt_before": ["b"]})
    harness = await serve(parallel(ask=asking("a"), inner=inner))
    handle = await harness.start("Graph", {"log": []})

    await approve(harness, "ask")
    await eventually(lambda: holds_nothing(handle))
    assert lines(database) == []
    await approve(harness, "before b")

    assert await handle.result() == {"log": [True, "B"]}


@pytest.mark.parametrize("at_once", [False, True])
async def test_each_invocation_of_a_subgraph_shows_its_own_breakpoint(serve, database, at_once):
    async def pay(state):
        await run_step(add, state["log"][0])

    inner = chain(pay=pay, compile={"interrupt_before": ["pay"]})

    async def each(state):
        if at_once:
            await asyncio.gather(*(inner.ainvoke({"log": [name]}) for name in "abc"))
        for name in "" if at_once else "abc":
            await inner.ainvoke({"log": [name]})

    harness, shown = await serve(chain(each=each)), []
    handle = await harness.start("Graph", {"log": []})
    async for approval in harness.approvals(handle):
        shown += approval.subject["state"]["log"]
        assert (approval.name, f"+{shown[-1]}" in lines(database)) == ("before pay", False)
        await handle.signal("approve", {"id": approval.id})

    assert (sorted(shown), sorted(lines(database))) == (["a", "b", "c"], ["+a", "+b", "+c"])


@pytest.mark.parametrize("delay", [0, 0.01, 0.2])
async def test_a_breakpoint_beside_an_interrupt_in_one_node_is_not_passed(serve, database, delay):
    async def wait(state):
        await asyncio.sleep(delay)

    question = chain(wait=wait, ask=lambda state: {"log": [interrupt("ok?")]})
    guarded = chain(first=lambda state: None, b=adding("b"), compile={"interrupt_before": ["b"]})

    async def both(state):
        await asyncio.gather(question.ainvoke(state), guarded.ainvoke(state))

    harness, asked = await serve(chain(both=both)), []
    handle = await harness.start("Graph", {"log": []})
    async for approval in harness.approvals(handle):
        assert "before b" in asked or lines(database) == []
        asked.append(approval.name)
        await handle.signal("approve", {"id": approval.id})

    assert (sorted(asked), lines(database)) == (["ask", "before b"], ["+b"])


@pytest.mark.parametrize("is_plain", [False, True])
async def test_parallel_tools_that_ask_after_a_step_each_get_their_own_answer(serve, database, is_plain):
    delays = {"a": [0, 0.2, 0.2, 0], "b": [0, 0.1, 0, 0.2], "c": [0, 0, 0.1, 0.1]}

    def book_plainly(name: str) -> str:
        time.sleep(delays[name].pop(0))
        run_step_sync(add, name)
        return interrupt(name)

    async def book(name: str) -> str:
        await asyncio.sleep(delays[name].pop(0))
        await run_step(add, name)
        return interrupt(name)

    booking = tool("book", description="Book.")(book_plainly if is_plain else book)
    ask = AIMessage("", tool_calls=[{"name": "book", "args": {"name": name}, "id": name} for name in "abc"])
    harness = await serve(
        chain(state=MessagesState, model=lambda state: {"messages": [ask]}, tools=ToolNode([booking]))
    )
    handle = await harness.start("Graph", {"messages": []})
    async for approval in harness.approvals(handle):
        await handle.signal("approve", {"id": approval.id, "value": f"for {approval.subject}"})

    assert [message["content"] for message in (await handle.result())["messages"][1:]] == ["for a", "for b", "for c"]


async def test_the_state_can_be_edited_at_a_breakpoint(serve, database):
    graph = chain(a=adding("a"), b=adding("b"), compile={"interrupt_before": ["b"]})
    harness = await serve(graph)
    handle = await harness.start("Graph", {"log": []})
    await open_approval(harness, "before b")
    assert json.loads(database.value("SELECT subject FROM stepwell.approvals")) == {
        "next": ["b"],
        "state": {"log": ["A"]},
    }

    with on_stock_saver(graph, database) as stock:
        stock.update_state(thread(), {"log": ["edited"]})
    await approve(harness, "before b")

    assert await handle.result() == {"log": ["A", "edited", "B"]}


async def test_an_edit_that_would_repeat_a_step_fails_the_run(serve, database):
    async def node(state):
        await run_step(add, "a")
        interrupt("ok?")

    graph = chain(node=node)
    harness = await serve(graph)
    handle = await harness.start("Graph", {"log": []})
    await open_approval(harness, "node")

    with on_stock_saver(graph, database) as stock:
        stock.update_state(thread(), {"log": ["edited"]})
    await approve(harness, "node")

    assert (await failure_of(handle)).type == "ThreadChanged"
    assert lines(database) == ["+a", "-a"]


@pytest.mark.slow
async def test_a_graph_that_pauses_very_often_continues_as_new(serve, database, monkeypatch):
    monkeypatch.setattr("temporalio.workflow.Info.is_continue_as_new_suggested", lambda info: True)
    harness = await serve(chain(a=asking("a"), b=asking("b"), c=adding("c"), compile={"interrupt_before": ["c"]}))
    handle = await harness.start("Graph", {"log": []})

    for name, decision in [("a", {"value": 1}), ("b", {"value": 2}), ("before c", {})]:
        await approve(harness, name, **decision)

    assert await handle.result() == {"log": [1, 2, "C"]}
    assert (await handle.describe()).run_id != handle.result_run_id
    assert (lines(database), database.status("test")) == (["+a", "+b", "+c"], "completed")


async def test_an_effect_is_retried_under_its_key_and_undone_with_the_run(serve, database, world):
    async def paying(state):
        return {"log": [await run_step(pay, "rent")]}

    world.scripts["pay rent"] = [NotDone(), Lost]
    harness = await serve(chain(paying=paying, broken=lambda state: 1 / 0), resources=[world])

    assert (await failure_of(harness.run("Graph", {"log": []}))).type == "ZeroDivisionError"
    assert world.log == ["pay rent", "repay rent"]


@pytest.mark.slow
async def test_an_effect_whose_outcome_is_unknown_waits_for_a_person_and_holds_nothing(serve, database, world):
    async def mailing(state):
        answer = interrupt("send?")
        try:
            return {"log": [answer, await run_step(mail, "invoice")]}
        except Exception:
            return {"log": ["swallowed"]}

    world.scripts["mail invoice"] = [Lost]
    harness = await serve(parallel(mailing=mailing, ask=asking("a")), resources=[world])
    handle = await harness.start("Graph", {"log": []})
    await approve(harness, "mailing", value="send")
    await eventually(lambda: database.status("test") == "needs_attention")
    await eventually(lambda: holds_nothing(handle))

    await approve(harness, "ask", value="meanwhile")
    await eventually(lambda: lines(database) == ["+a"])
    await Operations(harness.client).resolve("test", "done", key="mail#1@mailing:1", result="by hand", by="ops")

    assert await handle.result() == {"log": ["meanwhile", "send", "by hand"]}
    assert (world.log, database.status("test")) == (["mail invoice"], "completed")


async def test_a_pause_adds_as_many_events_as_the_reference_says(serve):
    def ask(state):
        return {"log": [interrupt(number) for number in range(state["log"][0])]}

    harness, lengths = await serve(chain(ask=ask)), []
    for pauses in (1, 6):
        handle = await harness.start("Graph", {"log": [pauses]}, id=f"{pauses} pauses")
        async for approval in harness.approvals(handle):
            await handle.signal("approve", {"id": approval.id})
        lengths.append(len((await handle.fetch_history()).events))

    assert (lengths[1] - lengths[0]) / 5 == pytest.approx(12, abs=2)
