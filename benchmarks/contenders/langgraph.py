"""LangGraph, with `PostgresSaver` and `durability="sync"`. A crash before a node's checkpoint repeats its write."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from threading import get_ident
from typing import Any, TypedDict

from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.graph import START, StateGraph
from psycopg_pool import ConnectionPool
from sqlalchemy import create_engine
from sqlalchemy.orm import sessionmaker

from benchmarks.business import EMIT, STAGES, Order, Stage
from benchmarks.contenders.placing import POOL, Place, for_sqlalchemy, on_threads
from benchmarks.contenders.usual import SAVER_OPTIONS


class State(TypedDict):
    order: dict[str, Any]
    status: str


@asynccontextmanager
async def serve(url: str, address: str, namespace: str) -> AsyncIterator[Place]:
    sessions = sessionmaker(create_engine(for_sqlalchemy(url), **POOL))

    def node_for(stage: Stage) -> Any:
        def move(state: State) -> dict[str, str]:
            order = Order(**state["order"])
            with sessions.begin() as session:
                session.execute(stage.write, vars(order))
                session.execute(EMIT, stage.event(order))
            return {"status": stage.status}

        return move

    builder = StateGraph(State).add_sequence([(name, node_for(stage)) for name, stage in STAGES.items()])
    pool: ConnectionPool[Any] = ConnectionPool(url, max_size=POOL["pool_size"], kwargs=SAVER_OPTIONS, open=False)
    builder.add_edge(START, "place")

    @cache
    def graph_for(_thread: int) -> Any:
        """A saver that is shared takes a lock around each write."""
        return builder.compile(checkpointer=PostgresSaver(pool))

    def place(order: Order) -> None:
        state = State(order=order.model_dump(mode="json"), status="new")
        graph_for(get_ident()).invoke(state, {"configurable": {"thread_id": order.order_id}}, durability="sync")

    with pool:
        yield on_threads(place)
