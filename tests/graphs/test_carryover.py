"""Neither a crash nor an effect's wait makes a graph forget what LangGraph holds only in memory."""

import asyncio
import errno
import json
import threading
from datetime import timedelta
from decimal import Decimal
from typing import Annotated

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import ModelCallLimitMiddleware, ToolCallLimitMiddleware
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.tools import tool
from langgraph.channels import AnyValue, EphemeralValue, Topic, UntrackedValue
from langgraph.errors import GraphRecursionError, NodeError
from langgraph.graph import END, START, StateGraph
from langgraph.managed import RemainingSteps
from langgraph.types import Command, Send, TracePolicy, interrupt

from stepwell import NotDone, Refused
from stepwell.execution.runtime import FaultPoints
from stepwell.graphs import run_step, step_calls
from stepwell.graphs.exceptions import pack_exception, unpack_exception
from stepwell.protocol.values.errors import error_notes, with_error_notes
from tests.apps.ledger import add, lines
from tests.apps.outside import pay
from tests.conftest import failure_of
from tests.graphs.building import Log, approve, chain, state_of

EMPTY = {"log": []}


@pytest.fixture
def busy(world, monkeypatch):
    """Makes the provider ask for a wait that ends the round."""
    monkeypatch.setattr(step_calls, "_SHORT_WAIT_SECONDS", 0)

    def make_busy(what, seconds=0.6):
        world.scripts[f"pay {what}"].append(NotDone("busy", retry_after=timedelta(seconds=seconds)))

    return make_busy


@pytest.fixture(params=["wait", "crash"])
def cut(request, busy, monkeypatch):
    """Returns a function that has the attempt cut off, the first time that it is called with some text."""
    reached, armed = [], []

    def fail(self, saga_id, key):
        if key.startswith("add#") and armed:
            raise RuntimeError(armed.pop())

    monkeypatch.setattr(FaultPoints, "after_commit", fail)

    async def cut_off(what="cut"):
        if what not in reached:
            busy(what) if request.param == "wait" else armed.append(what)
        reached.append(what)
        await run_step(pay if request.param == "wait" else add, what)

    yield cut_off
    assert len(reached) > len(set(reached)) or request.node.name.startswith("test_the_run_fails")


@pytest.fixture
def run(serve, world):
    async def run_graph(graph, given=EMPTY, **options):
        return await (await serve(graph, resources=[world])).run("Graph", given, options)

    return run_graph


def cutting(cut):
    async def node(state):
        await cut()
        return {"log": []}

    return node


class Declined(Exception):
    def __init__(self, *, amount):
        super().__init__(f"declined {amount}")
        self.amount = amount


class OutOfStock(Refused):
    pass


class Unusual(Refused, ValueError):
    pass


def decline(state):
    raise Declined(amount=Decimal("1.50")) from KeyError("card")


def handled(handler, node=decline):
    return chain(a=node, policies={"a": {"error_handler": handler}})


def hidden_in_a_node(graph):
    """A graph that invokes this one where LangGraph cannot find it."""
    graphs = [graph]

    async def node(state):
        return {"log": (await graphs[0].ainvoke(EMPTY))["log"]}

    return chain(outer=node)


PLACES = pytest.mark.parametrize(
    "place", [lambda graph: graph, lambda graph: chain(sub=graph), hidden_in_a_node], ids=["root", "sub", "hidden"]
)


@PLACES
async def test_an_error_handler_that_runs_again_gets_its_exception(run, cut, place):
    async def handler(state, error: NodeError):
        await cut()
        return {"log": [isinstance(error.error, Declined), repr(error.error.amount), repr(error.error.__cause__)]}

    assert await run(place(handled(handler))) == {"log": [True, "Decimal('1.50')", "KeyError('card')"]}


@pytest.mark.parametrize(
    "error",
    [
        FileNotFoundError(errno.ENOENT, "missing", "a.txt"),
        ExceptionGroup("two", [KeyError(1), Declined(amount=2)]),
        json.JSONDecodeError("bad", "{", 1),
        Refused("no_funds", "too little"),
        with_error_notes(Refused("sold_out"), error_notes(OutOfStock("sold_out"))),
        Unusual("odd"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_an_exception_is_made_again_as_it_was(error):
    again = unpack_exception(json.loads(pack_exception(error)))

    assert (type(again), repr(again), str(again), vars(again)) == (type(error), repr(error), str(error), vars(error))


async def test_the_run_fails_if_a_handlers_exception_cannot_be_made_again(run, cut):
    def fail(state):
        raise Declined(amount=threading.Lock())

    failure = await failure_of(run(handled(cutting(cut), fail)))

    assert failure.type == "NodeErrorLost"
    assert "attribute amount" in failure.message


async def test_a_handler_whose_result_is_saved_does_not_run_again(run, cut):
    calls = []

    async def handler(state, error: NodeError):
        calls.append(error.node)
        return Command(update={"log": ["handled"]}, goto="last")

    async def beside(state):
        await asyncio.sleep(0.2)
        await cut()

    builder = StateGraph(Log).add_node("a", decline, error_handler=handler).add_node(beside)
    builder.add_node("last", lambda state: {"log": ["last"]}).add_edge(START, "a").add_edge(START, "beside")

    assert (await run(builder.compile()), calls) == ({"log": ["handled", "last"]}, ["a"])


class Priced(Log):
    discount: Annotated[object, UntrackedValue(object)]


def show(state):
    return {"log": [state.get("discount")]}


@PLACES
async def test_an_untracked_number_is_kept(run, cut, place):
    graph = chain(state=Priced, set=lambda state: {"discount": {"ada": 3}}, a=show, cut=cutting(cut), b=show)

    assert (await run(place(graph)))["log"] == [{"ada": 3}] * 2


async def test_an_untracked_input_is_kept_and_the_stock_saver_shows_none(run, cut, database):
    graph = chain(state=Priced, cut=cutting(cut), show=show)

    assert await run(graph, {"log": [], "discount": 3}) == {"log": [3], "discount": 3}
    assert state_of(graph, database).values == {"log": [3]}


@PLACES
async def test_an_untracked_write_of_a_superstep_that_has_not_ended_is_kept(run, cut, place):
    async def beside(state):
        await asyncio.sleep(0.2)
        await cut("one")

    async def last(state):
        await cut("two")
        return show(state)

    builder = StateGraph(Priced).add_node("set", lambda state: Command(update={"discount": 3}))
    builder.add_sequence([beside, last]).add_edge(START, "set").add_edge(START, "beside").add_edge("set", "last")

    assert (await run(place(builder.compile())))["log"] == [3]


@pytest.mark.parametrize("how", ["text", "send", "trace_policy"])
async def test_the_run_fails_if_an_untracked_value_is_lost(run, cut, database, how):
    builder = StateGraph(Priced).add_node("cut", cutting(cut)).add_edge(START, "set")
    if how == "send":
        builder.add_node("set", show).add_conditional_edges("set", lambda state: [Send("cut", {"discount": 3})])
    elif how == "text":
        builder.add_node("set", lambda state: {"discount": "secret"}).add_edge("set", "cut")
    else:
        policy = TracePolicy(process_outputs=lambda output: dict.fromkeys(output, 0))
        builder.add_node("set", lambda state: {"discount": 3}, trace_policy=policy).add_edge("set", "cut")

    failure = await failure_of(run(builder.compile()))

    assert (failure.type, "discount" in failure.message) == ("UntrackedValueLost", True)
    assert not database.sql("SELECT 1 FROM checkpoint_writes WHERE position('secret'::bytea IN blob) > 0")


async def test_an_interrupt_forgets_what_it_does_in_langgraph(serve):
    def handler(state, error: NodeError):
        interrupt("go on?")
        return {"log": [type(error.error).__name__, state.get("discount")]}

    policies = {"a": {"error_handler": handler}}
    harness = await serve(chain(state=Priced, set=lambda state: {"discount": "text"}, a=decline, policies=policies))
    handle = await harness.start("Graph", EMPTY)
    await approve(harness, "__error_handler__a")

    assert await handle.result() == {"log": ["str", None]}


async def test_an_early_answer_takes_nothing_from_a_node_that_waits_for_an_effect(serve, world, busy):
    async def paying(state):
        await run_step(pay, "card")
        return {"log": [f"paid {state.get('discount')}"]}

    def ask(state):
        return {"log": [f"{interrupt('ok?')} {state.get('discount')}"]}

    builder = StateGraph(Priced).add_node("set", lambda state: {"discount": 3}).add_node(paying).add_node(ask)
    builder.add_edge(START, "set").add_edge("set", "paying").add_edge("set", "ask")
    busy("card", seconds=2)
    harness = await serve(builder.compile(), resources=[world])
    handle = await harness.start("Graph", EMPTY)
    await approve(harness, "ask", value="yes")

    assert await handle.result() == {"log": ["yes None", "paid 3"]}


async def test_the_other_kinds_of_channel_are_kept(run, cut):
    class Kinds(Log):
        ephemeral: Annotated[str, EphemeralValue]
        any: Annotated[str, AnyValue]
        topic: Annotated[list, Topic(str)]

    def read(state):
        return {"log": [[state.get(name) for name in ("ephemeral", "any", "topic")]]}

    async def cut_and_read(state):
        await cut()
        return read(state)

    graph = chain(state=Kinds, set=lambda state: {"ephemeral": "e", "any": "a", "topic": "t"}, a=cut_and_read, b=read)

    assert (await run(graph))["log"] == [["e", "a", ["t"]], [None, None, None]]


class CallsFiveTools(BaseChatModel):
    _llm_type = "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, *_, **options):
        number = str(sum(message.type == "tool" for message in messages))
        calls = [{"name": "work", "args": {"number": number}, "id": number}] if number < "5" else []
        return ChatResult(generations=[ChatGeneration(message=AIMessage("", tool_calls=calls))])


@pytest.mark.parametrize("limit", [ModelCallLimitMiddleware, ToolCallLimitMiddleware])
async def test_the_run_limits_of_langchains_middleware_hold(run, cut, limit):
    worked = set()

    @tool
    async def work(number: str) -> str:
        """Do some work."""
        worked.add(number)
        await cut(number)
        return "done"

    agent = create_agent(CallsFiveTools(), [work], middleware=[limit(run_limit=2, exit_behavior="end")])
    await run(agent, {"messages": ["go"]})

    assert worked == {"0", "1"}


def counting(cut):
    async def count(state):
        await run_step(add, f"turn {len(state['log'])}") if len(state["log"]) != 1 else await cut()
        return {"log": [len(state["log"])]}

    builder = StateGraph(Log).add_node(count).add_edge(START, "count")
    return builder.add_conditional_edges("count", lambda state: "count" if len(state["log"]) < 4 else END).compile()


@PLACES
@pytest.mark.parametrize("limit", [4, 5])
async def test_the_recursion_limit_is_not_renewed(run, cut, place, limit):
    running = run(place(counting(cut)), recursion_limit=limit)

    if limit == 5:
        assert await running == {"log": [0, 1, 2, 3]}
    else:
        assert (await failure_of(running)).type == "GraphRecursionError"


async def test_a_subgraph_that_has_reached_its_limit_gets_no_further(run, cut, database):
    subgraph = counting(lambda: asyncio.sleep(0))

    async def node(state):
        with pytest.raises(GraphRecursionError):
            await subgraph.ainvoke(EMPTY, {"recursion_limit": 2})
        await cut()

    await run(chain(node=node))

    assert [line for line in lines(database) if "turn" in line] == ["+turn 0"]


async def test_only_an_interrupt_renews_the_remaining_steps(serve, world, cut):
    class Counted(Log):
        left: RemainingSteps

    def left(state):
        return {"log": [state["left"]]}

    def ask(state):
        interrupt("go on?")

    graph = chain(state=Counted, a=left, cut=cutting(cut), b=left, ask=ask, c=left)
    harness = await serve(graph, resources=[world])
    handle = await harness.start("Graph", EMPTY, {"recursion_limit": 10})
    await approve(harness, "ask")

    assert await handle.result() == {"log": [9, 7, 10]}
