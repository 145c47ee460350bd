"""Edges, loops, fan-out, and what happens when a node fails."""

import asyncio
import operator
from itertools import count
from typing import Annotated, Literal, TypedDict

from langgraph.cache.memory import InMemoryCache
from langgraph.errors import NodeError
from langgraph.graph import END, START, StateGraph
from langgraph.managed import RemainingSteps
from langgraph.types import CachePolicy, Command, RetryPolicy, Send

from tests.graphs.building import Log, chain
from tests.graphs.patterns.registry import pattern

AT_ONCE = RetryPolicy(initial_interval=0.001, jitter=False, max_attempts=3)


def logs(line):
    return lambda state: {"log": [line]}


class Notice(TypedDict, total=False):
    topic: str
    text: str
    score: int


@pattern({"topic": "rain"}, {"topic": "a closed road"})
def prompt_chaining():
    builder = StateGraph(Notice)
    builder.add_node("draft", lambda state: {"text": f"Expect {state['topic']}"})
    builder.add_sequence([("expand", lambda state: {"text": state["text"] + " today"}), ("sign", _sign)])
    builder.add_edge(START, "draft")
    builder.add_conditional_edges("draft", lambda state: len(state["text"]) > 15, {True: END, False: "expand"})
    return builder.compile()


def _sign(state):
    return {"text": state["text"] + ". The council"}


@pattern({"topic": "billing"}, {"topic": "repairs"})
def routing():
    builder = StateGraph(Notice)
    builder.add_node("billing", lambda state: {"text": "Ask the treasurer"})
    builder.add_node("repairs", lambda state: {"text": "Ask the caretaker"})
    builder.add_conditional_edges(START, lambda state: state["topic"], ["billing", "repairs"])
    return builder.compile()


@pattern({"log": []})
def parallel_branches():
    builder = StateGraph(Log)
    for name in ("flights", "hotels", "cars", "quote"):
        builder.add_node(name, logs(name))
    for name in ("flights", "hotels", "cars"):
        builder.add_edge(START, name)
    return builder.add_edge(["flights", "hotels", "cars"], "quote").compile()


class Counting(TypedDict):
    pages: list[str]
    counts: Annotated[list[int], operator.add]
    total: int


@pattern({"pages": ["a " * number for number in range(12)]})
def map_reduce():
    builder = StateGraph(Counting)
    builder.add_node("count", lambda page: {"counts": [len(page.split())]})
    builder.add_node("total", lambda state: {"total": sum(state["counts"])})
    builder.add_conditional_edges(START, lambda state: [Send("count", page) for page in state["pages"]])
    return builder.add_edge("count", "total").compile()


@pattern({"log": ["soup, fish, tart"]}, options={"max_concurrency": 2})
def orchestrator_and_workers():
    def plan(state) -> Command[Literal["cook"]]:
        dishes = state["log"][0].split(", ")
        return Command(update={"log": ["planned"]}, goto=[Send("cook", {"dish": dish}) for dish in dishes])

    async def cook(order):
        return {"log": [f"cooked {order['dish']}"]}

    builder = StateGraph(Log).add_node(plan).add_node(cook).add_node("serve", logs("served"))
    return builder.add_edge(START, "plan").add_edge("cook", "serve").compile()


@pattern({"text": "go"})
def evaluator_loop():
    builder = StateGraph(Notice)
    builder.add_node("write", lambda state: {"text": state["text"] + "!"})
    builder.add_node("grade", lambda state: {"score": state["text"].count("!")})
    builder.add_edge(START, "write").add_edge("write", "grade")
    return builder.add_conditional_edges("grade", lambda state: END if state["score"] > 3 else "write").compile()


@pattern({"log": []})
def deferred_node():
    builder = StateGraph(Log).add_node("summary", logs("summary"), defer=True)
    for name in ("short", "long", "longer"):
        builder.add_node(name, logs(name))
    builder.add_edge(START, "short").add_edge(START, "long").add_edge("long", "longer")
    return builder.add_edge("short", "summary").add_edge("longer", "summary").compile()


@pattern({"log": ["refund"]})
def command_hand_offs():
    def desk(state) -> Command[Literal["refunds", "__end__"]]:
        return Command(update={"log": ["desk"]}, goto=END if "refunded" in state["log"] else "refunds")

    def refunds(state) -> Command[Literal["desk"]]:
        return Command(update={"log": ["refunded"]}, goto="desk")

    return StateGraph(Log).add_node(desk).add_node(refunds).add_edge(START, "desk").compile()


@pattern({"topic": "a"}, {"topic": "a"}, {"topic": "b"})
def node_caching():
    calls = count(1)
    policy = CachePolicy(key_func=lambda state: state["topic"])
    return chain(
        state=Notice,
        policies={"rate": {"cache_policy": policy}},
        compile={"cache": InMemoryCache()},
        rate=lambda state: {"score": next(calls)},
    )


@pattern({"log": []})
def retries():
    attempts = count(1)

    def fetch(state):
        if (attempt := next(attempts)) < 3:
            raise ConnectionError("busy")
        return {"log": [attempt]}

    return chain(fetch=fetch, policies={"fetch": {"retry_policy": AT_ONCE}})


@pattern({"log": []})
def timeout_and_retry():
    attempts = count(1)

    async def fetch(state):
        if next(attempts) == 1:
            await asyncio.Future()
        return {"log": ["fetched"]}

    return chain(fetch=fetch, policies={"fetch": {"timeout": 0.2, "retry_policy": AT_ONCE}})


@pattern({"log": []})
def error_handler():
    def book(state):
        raise ConnectionError("no seats")

    def fall_back(state, error: NodeError) -> Command:
        return Command(update={"log": [f"{error.node}: {error.error}"]}, goto="apologize")

    builder = StateGraph(Log).add_node(book, retry_policy=AT_ONCE, error_handler=fall_back)
    return builder.add_node("apologize", logs("sorry")).add_edge(START, "book").compile()


class Budgeted(Log):
    remaining_steps: RemainingSteps


@pattern({"log": []}, {"log": []}, options={"recursion_limit": 6})
def remaining_steps():
    builder = StateGraph(Budgeted).add_node("think", lambda state: {"log": [state["remaining_steps"]]})
    builder.add_edge(START, "think")
    return builder.add_conditional_edges(
        "think", lambda state: END if state["remaining_steps"] < 3 else "think"
    ).compile()


@pattern({"log": []}, options={"recursion_limit": 4}, error="GraphRecursionError")
def recursion_limit():
    return StateGraph(Log).add_node("spin", logs("again")).add_edge(START, "spin").add_edge("spin", "spin").compile()


@pattern({"topic": "a"}, error="InvalidUpdateError")
def conflicting_updates():
    builder = StateGraph(Notice).add_node("a", lambda state: {"score": 1}).add_node("b", lambda state: {"score": 2})
    return builder.add_edge(START, "a").add_edge(START, "b").compile()
