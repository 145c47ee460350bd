"""A graph of 20 nodes that each write a row: as a `DurableGraph`, and on stock LangGraph. All in this one process."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from statistics import median
from threading import get_ident
from time import process_time
from typing import Any, TypedDict

from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.checkpoint.postgres.aio import AsyncPostgresSaver
from langgraph.graph import START, StateGraph
from psycopg_pool import ConnectionPool
from sqlalchemy import create_engine, text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import sessionmaker
from temporalio.client import Client

from benchmarks.arena import Arena
from benchmarks.contenders.placing import POOL, for_sqlalchemy
from benchmarks.contenders.usual import SAVER_OPTIONS, saver_pool
from benchmarks.timing import best_of, interleaved, ratios, seconds_for, spread, table
from stepwell import App, Transaction, step
from stepwell.graphs import DurableGraph, run_step
from stepwell.testing.servers import new_namespace

NODES = 20
ALONE = 5
RUNS = 64
LEVELS = (2, 4, 8)
OURS, PEERS = (
    "Stepwell, eager",
    ("one PostgresSaver", "a PostgresSaver for each thread", "an AsyncPostgresSaver for each run"),
)
WRITE = text("INSERT INTO lines (run, node) VALUES (:run, :node)")

Run = Callable[[int], Awaitable[object]]


class State(TypedDict):
    run: int
    node: int


@step
async def write_line(tx: Transaction, run: int, node: int) -> None:
    await tx.execute(WRITE, {"run": run, "node": node})


async def with_step(state: State) -> dict[str, int]:
    await run_step(write_line, state["run"], state["node"])
    return {"node": state["node"] + 1}


def builder_of(node: Any) -> Any:
    return StateGraph(State).add_sequence([(f"n{number}", node) for number in range(NODES)]).add_edge(START, "n0")


def stock_arguments(number: int) -> dict[str, Any]:
    config = {"configurable": {"thread_id": str(number)}}
    return {"input": {"run": number, "node": 0}, "config": config, "durability": "sync"}


def on_sync_saver(url: str, pool: ConnectionPool[Any], *, is_shared: bool) -> Run:
    sessions, threads = sessionmaker(create_engine(for_sqlalchemy(url), **POOL)), ThreadPoolExecutor(max(LEVELS))

    def node(state: State) -> dict[str, int]:
        with sessions.begin() as session:
            session.execute(WRITE, state)
        return {"node": state["node"] + 1}

    # A saver that is shared takes a lock around each write.
    graph_for = cache(lambda _thread: builder_of(node).compile(checkpointer=PostgresSaver(pool)))

    def invoke(number: int) -> object:
        return graph_for(is_shared or get_ident()).invoke(**stock_arguments(number))

    return lambda number: asyncio.get_running_loop().run_in_executor(threads, invoke, number)


def on_async_saver(url: str, pool: Any) -> Run:
    sessions = async_sessionmaker(create_async_engine(for_sqlalchemy(url), **POOL))

    async def node(state: State) -> dict[str, int]:
        async with sessions.begin() as session:
            await session.execute(WRITE, state)
        return {"node": state["node"] + 1}

    graph = builder_of(node).compile()
    return lambda number: graph.copy({"checkpointer": AsyncPostgresSaver(pool)}).ainvoke(**stock_arguments(number))


async def run(arena: Arena) -> None:
    graph = DurableGraph(builder_of(with_step).compile(), name="Lines", steps=[write_line])
    app, numbers = App(workflows=[graph.workflow], steps=[graph]), itertools.count()
    with arena.database() as database:
        url, address = database.url, arena.temporal.address
        database.sql("CREATE TABLE lines (run integer, node integer, PRIMARY KEY (run, node))")
        client = await Client.connect(address, namespace=await new_namespace(address), plugins=[app.plugin(url)])

        def durably(number: int) -> Awaitable[object]:
            state = {"run": number, "node": 0}
            return client.execute_workflow(
                "Lines", state, id=f"run-{number}", task_queue=app.task_queue, request_eager_start=True
            )

        async def rate(one: Run, at_once: int) -> float:
            return RUNS / await seconds_for(one, itertools.islice(numbers, RUNS), at_once)

        async def cpu_for_a_run(one: Run, at_once: int) -> str:
            before = [process_time(), *arena.cpu_seconds()]
            await rate(one, at_once)
            used = zip(before, [process_time(), *arena.cpu_seconds()], strict=True)
            return ", ".join(f"{1000 * (last - first) / RUNS:.0f}" for first, last in used)

        async def alone(one: Run) -> float:
            return 1000 * median([await seconds_for(one, [next(numbers)], 1) for _ in range(ALONE)])

        sync_pool: ConnectionPool[Any] = ConnectionPool(
            url, max_size=POOL["pool_size"], kwargs=SAVER_OPTIONS, open=False
        )
        with sync_pool:
            async with app.worker(client), saver_pool(url) as async_pool:
                runs = {
                    OURS: durably,
                    PEERS[0]: on_sync_saver(url, sync_pool, is_shared=True),
                    PEERS[1]: on_sync_saver(url, sync_pool, is_shared=False),
                    PEERS[2]: on_async_saver(url, async_pool),
                }
                best = {name: await best_of(LEVELS, partial(rate, one)) for name, one in runs.items()}
                rates = await interleaved({name: partial(rate, one, best[name]) for name, one in runs.items()})
                latencies = await interleaved({name: partial(alone, one) for name, one in runs.items()})
                cpu = {name: await cpu_for_a_run(one, best[name]) for name, one in runs.items()}
        assert database.value("SELECT count(*) FROM lines") == NODES * next(numbers), "rows are missing"

    rows = [(name, best[name], spread(rates[name], 1), spread(latencies[name]), cpu[name]) for name in runs]
    print(
        table(
            ("", "at once", "runs a second", "one alone, ms", "CPU ms a run: this process, Temporal, Postgres"), *rows
        )
    )
    compared = [
        (peer, *(spread(ratios(figures[OURS], figures[peer]), 2) for figures in (rates, latencies))) for peer in PEERS
    ]
    print(table((f"{OURS} over", "runs a second", "latency"), *compared))
