"""Graphs for the crash test. All that they do is in the database, since their worker's memory does not last."""

import asyncio
import operator
import os
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, TypedDict

import psycopg
from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.tools import tool
from langgraph.errors import NodeError
from langgraph.func import entrypoint, task
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.managed import RemainingSteps
from langgraph.prebuilt import ToolNode, tools_condition
from langgraph.runtime import Runtime
from langgraph.store.postgres import PostgresStore
from langgraph.types import Command, RetryPolicy, Send, interrupt
from psycopg.rows import dict_row
from psycopg_pool import ConnectionPool
from temporalio import workflow

from stepwell import App, Attempt, NotDone, Saga, effect
from stepwell.graphs import DurableGraph, run_step, run_step_sync
from tests.apps.ledger import add
from tests.graphs.building import Log, chain


def adding(name):
    async def node(state):
        return {"log": [await run_step(add, name)]}

    return node


def adding_plainly(name):
    return lambda state: {"log": [run_step_sync(add, name)]}


# Async and plain nodes, the same call twice, the store and the runtime context.


@dataclass
class Tenant:
    name: str


async def remember(state, runtime: Runtime[Tenant]):
    await runtime.store.aput(("tenants",), runtime.context.name, {"plan": "gold"})
    return {"log": [await run_step(add, runtime.context.name), await run_step(add, runtime.context.name)]}


def recall(state, runtime: Runtime[Tenant]):
    return {"log": [run_step_sync(add, runtime.store.get(("tenants",), runtime.context.name).value["plan"])]}


def in_order():
    builder = StateGraph(Log, context_schema=Tenant).add_sequence([remember, recall])
    return builder.add_edge(START, "remember").compile()


# The functional API, with two interrupts in one task.


@task
async def credit(name):
    return await run_step(add, name)


@task
def credit_plainly(name):
    return run_step_sync(add, name)


@entrypoint()
async def functional(name):
    first = await run_step(add, name)
    both = await asyncio.gather(credit("b"), credit_plainly("c"))
    answer = await credit(interrupt("one"))
    return [first, *both, answer, interrupt("two")]


# Send and Command.


async def split(state):
    return Command(update={"log": [await run_step(add, "split")]}, goto=[Send("each", name) for name in "xxy"])


async def each(name):
    return Command(update={"log": [await run_step(add, name)]}, goto="join")


def fan_out():
    builder = StateGraph(Log).add_node(split).add_node(each).add_node("join", adding_plainly("join"))
    return builder.add_edge(START, "split").compile()


# Subgraphs: one as a node that leaves by Command.PARENT, and one that a node invokes twice.


async def leave(state):
    return Command(graph=Command.PARENT, goto="invoking", update={"log": [*state["log"], await run_step(add, "leave")]})


INVOKED = chain(inner=adding_plainly("inner"))


def invoking(state):
    return {"log": [line for _ in range(2) for line in INVOKED.invoke({"log": []})["log"]]}


def nested():
    builder = StateGraph(Log).add_node("child", chain(a=adding("a"), leave=leave)).add_node(invoking)
    return builder.add_edge(START, "child").compile()


# Tools.


@tool
async def refund(order: str) -> str:
    """Refund an order."""
    return await run_step(add, order)


@tool
def note(order: str) -> str:
    """Add a note to an order."""
    return run_step_sync(add, f"note {order}")


class ScriptedModel(BaseChatModel):
    """Makes its calls in reply to a person, and then repeats what the tools said."""

    calls: list[tuple[str, str, str]]

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **_):
        return self

    def _generate(self, messages, *_, **__):
        calls = [{"name": name, "args": {"order": order}, "id": call_id} for name, order, call_id in self.calls]
        results = sorted(message.content for message in messages if message.type == "tool")
        reply = AIMessage(", ".join(results)) if results else AIMessage("", tool_calls=calls)
        return ChatResult(generations=[ChatGeneration(message=reply)])


def tool_loop():
    model = ScriptedModel(calls=[("refund", "a", "1"), ("refund", "a", "1"), ("refund", "b", ""), ("note", "b", "")])
    builder = StateGraph(MessagesState).add_node("tools", ToolNode([refund, note]))
    builder.add_node("model", lambda state: {"messages": [model.invoke(state["messages"])]})
    builder.add_edge(START, "model").add_conditional_edges("model", tools_condition).add_edge("tools", "model")
    return builder.compile()


def agent():
    model = ScriptedModel(calls=[("refund", "a", "1"), ("refund", "b", "2"), ("note", "a", "3")])
    return create_agent(model, [refund, note], middleware=[HumanInTheLoopMiddleware({"refund": True})])


# A RetryPolicy and an error handler.


async def flaky(state, runtime: Runtime):
    first = await run_step(add, "before")
    if runtime.execution_info.node_attempt == 1:
        raise ConnectionError
    return {"log": [first, await run_step(add, "after")]}


async def broken(state):
    await run_step(add, "broken")
    raise ValueError("no good")


async def mend(state, error: NodeError):
    if "no good" not in str(error.error):
        raise error.error
    return Command(update={"log": [await run_step(add, f"mend {error.node}")]}, goto="last")


def failing():
    builder = StateGraph(Log).add_node(broken, error_handler=mend).add_node("last", adding("last"))
    builder.add_node(flaky, retry_policy=RetryPolicy(initial_interval=0.01, jitter=False, retry_on=ConnectionError))
    return builder.add_edge(START, "flaky").add_edge("flaky", "broken").compile()


# The recursion limit.


class Countdown(Log):
    left: RemainingSteps


async def count_down(state):
    return {"log": [await run_step(add, f"{state['left']} left")]}


def endless():
    return (
        StateGraph(Countdown).add_node(count_down).add_edge(START, "count_down").add_edge(*["count_down"] * 2).compile()
    )


def at_the_limit():
    """Both it and its subgraph need all of a limit of 4."""
    inner = chain(one=lambda state: None, two=lambda state: None, three=adding_plainly("c"))
    return chain(a=adding("a"), b=adding("b"), inner=lambda state: inner.invoke({"log": []}))


# Effects, on a provider whose records are committed apart from any step's.

TIMING = {"timeout": timedelta(seconds=3), "settling": timedelta(seconds=0.5)}


def ask_provider(statement, *parameters):
    with psycopg.connect(os.environ["DATABASE_URL"], autocommit=True) as connection:
        return connection.execute(statement, parameters).fetchone()


def send_once(attempt, line):
    statement = "INSERT INTO provider SELECT %s, %s WHERE NOT EXISTS (SELECT FROM provider WHERE key = %s) RETURNING 1"
    ask_provider(statement, attempt.key, line, attempt.key)


@effect(key_lifetime=timedelta(days=1), **TIMING)
def pay(attempt: Attempt, what: str) -> str:
    """To a provider that remembers keys."""
    send_once(attempt, f"+{what}")
    return what.upper()


@pay.undo
def repay(attempt: Attempt, what: str, receipt: str) -> None:
    send_once(attempt, f"-{what}")


@effect(**TIMING)
def ship(attempt: Attempt, what: str) -> str:
    """To a provider that ignores keys, and can be asked."""
    ask_provider("INSERT INTO provider VALUES (%s, %s) RETURNING 1", attempt.key, f"+{what}")
    return what.upper()


@ship.verify
def find_shipment(attempt: Attempt, what: str) -> str:
    if not ask_provider("SELECT 1 FROM provider WHERE key = %s", attempt.key):
        raise NotDone
    return what.upper()


@ship.undo
def recall_shipment(attempt: Attempt, what: str, receipt: str) -> None:
    ask_provider("INSERT INTO provider VALUES (%s, %s) RETURNING 1", attempt.key, f"-{what}")


@recall_shipment.verify
def find_recall(attempt: Attempt, what: str, receipt: str) -> None:
    find_shipment(attempt, what)


async def paying(state):
    return {"log": [await run_step(pay, "card")]}


def shipping(state):
    return {"log": [run_step_sync(ship, interrupt("parcel")), interrupt("done")]}


# Several interrupts that are open at once, of which two have one name and two are in one node.


async def review(name):
    return {"log": [await run_step(add, interrupt(name))]}


def twice(state):
    first = run_step_sync(add, interrupt("one"))
    return {"log": [first, interrupt("two")]}


def questions():
    builder = StateGraph(Log).add_node(review).add_node(twice).add_edge(START, "twice")
    return builder.add_conditional_edges(START, lambda state: [Send("review", "x"), Send("review", "y")]).compile()


# Breakpoints. Each node records how many had been approved when it ran.


def past_approvals(name):
    def node(state):
        [count] = ask_provider("SELECT count(*) FROM stepwell.approvals WHERE outcome = 'approved'")
        return {"log": [run_step_sync(add, f"{name} after {count}")]}

    return node


def breakpoints():
    inner = chain(c=lambda state: None, d=past_approvals("d"), compile={"interrupt_before": ["d"]})
    return chain(
        a=past_approvals("a"),
        b=past_approvals("b"),
        inner=lambda state: inner.invoke({"log": []}),
        compile={"interrupt_before": ["a"], "interrupt_after": ["a"]},
    )


# Two turns on one thread in a saga of the user's own, with a subgraph that remembers the first.


class Turns(TypedDict):
    said: str
    heard: list


class Memory(Turns):
    memory: Annotated[list, operator.add]


async def listen(state: Memory):
    return {"memory": [await run_step(add, state["said"])]}


def repeat(state: Memory):
    return {"heard": state["memory"]}


def remembering():
    inner = chain(state=Memory, listen=listen, repeat=repeat, compile={"checkpointer": True})
    return chain(state=Turns, greet=lambda state: None, inner=inner)


GRAPHS = {
    "InOrder": in_order(),
    "Functional": functional,
    "FanOut": fan_out(),
    "Nested": nested(),
    "Tools": tool_loop(),
    "Agent": agent(),
    "Failing": failing(),
    "Endless": endless(),
    "AtTheLimit": at_the_limit(),
    "Effects": chain(paying=paying, shipping=shipping),
    "Questions": questions(),
    "Breakpoints": breakpoints(),
    "Turns": remembering(),
}
DURABLE = {name: DurableGraph(graph, name=name, steps=[add, pay, ship]) for name, graph in GRAPHS.items()}


@workflow.defn
class Conversation:
    @workflow.run
    async def run(self, said: list[str], options: dict) -> list[str]:
        async with Saga(said) as saga:
            for text in said:
                state = await DURABLE["Turns"].run(saga, {"said": text}, **options)
            await saga.run(add, "end")
        return state["heard"]


POOL = ConnectionPool(
    os.environ.get("DATABASE_URL", ""),
    min_size=0,
    max_size=2,
    open=False,
    kwargs={"autocommit": True, "row_factory": dict_row},
)
app = App(
    workflows=[Conversation, *(graph.workflow for graph in DURABLE.values())],
    steps=list(DURABLE.values()),
    resources=[POOL, PostgresStore(POOL)],
)
