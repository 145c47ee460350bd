"""The crash test's graphs on LangGraph alone, in a process of their own, with each write made in the node."""

import asyncio
import itertools
import os
import signal

import psycopg
from langgraph.checkpoint.postgres.aio import AsyncPostgresSaver

from tests.apps import graphs


def run(name, input, config, database_url, kill_after=None):
    """Start the graph, or resume it if it has begun. The process dies after that many saves and commits."""
    commits = itertools.count(1)

    def committed():
        if next(commits) == kill_after:
            os.kill(os.getpid(), signal.SIGKILL)

    def write(_step, line):
        with psycopg.connect(database_url) as connection:
            connection.execute("INSERT INTO ledger (line) VALUES (%s)", [f"+{line}"])
        committed()
        return line.upper()

    async def write_async(step, line):
        return write(step, line)

    class Saver(AsyncPostgresSaver):
        async def aput(self, *args, **options):
            saved = await super().aput(*args, **options)
            committed()
            return saved

        async def aput_writes(self, *args, **options):
            await super().aput_writes(*args, **options)
            committed()

    async def invoke():
        async with Saver.from_conn_string(database_url) as saver:
            graph = graphs.GRAPHS[name].copy({"checkpointer": saver})
            await graph.ainvoke(None if await saver.aget_tuple(config) else input, config, durability="sync")

    graphs.run_step, graphs.run_step_sync = write_async, write
    asyncio.run(invoke())
