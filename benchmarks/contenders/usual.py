"""Usual Temporal: an activity for each write, with an idempotency key, and another that saves a checkpoint."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from langgraph.checkpoint.base import empty_checkpoint
from langgraph.checkpoint.postgres.aio import AsyncPostgresSaver
from psycopg.rows import dict_row
from psycopg_pool import AsyncConnectionPool
from sqlalchemy import text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from temporalio import activity
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.worker import Worker

from benchmarks.business import EMIT, STAGES, Order
from benchmarks.contenders.placing import POOL, Place, for_sqlalchemy, through_temporal
from benchmarks.contenders.workflows.usual import Usual

CLAIM = text("INSERT INTO idempotency_keys VALUES (:key) ON CONFLICT DO NOTHING RETURNING key")
SAVER_OPTIONS: dict[str, Any] = {"autocommit": True, "prepare_threshold": 0, "row_factory": dict_row}


def saver_pool(url: str) -> AsyncConnectionPool[Any]:
    return AsyncConnectionPool(url, max_size=POOL["pool_size"], kwargs=SAVER_OPTIONS, open=False)


async def save(saver: AsyncPostgresSaver, thread: str, number: int, state: Any, parent: str | None) -> str:
    checkpoint = empty_checkpoint()
    versions: Any = dict.fromkeys(state, f"{number + 1:032}")
    checkpoint["channel_values"], checkpoint["channel_versions"] = state, versions
    config: Any = {"configurable": {"thread_id": thread, "checkpoint_ns": "", "checkpoint_id": parent}}
    await saver.aput(config, checkpoint, {"source": "loop", "step": number, "parents": {}}, versions)
    return checkpoint["id"]


@asynccontextmanager
async def serve(url: str, address: str, namespace: str) -> AsyncIterator[Place]:
    sessions, pool = async_sessionmaker(create_async_engine(for_sqlalchemy(url), **POOL)), saver_pool(url)

    @activity.defn
    async def write(name: str, order: Order) -> str:
        stage = STAGES[name]
        async with sessions.begin() as session:
            if await session.scalar(CLAIM, {"key": f"{order.order_id}:{name}"}):
                await session.execute(stage.write, vars(order))
                await session.execute(EMIT, stage.event(order))
        return stage.status

    @activity.defn
    async def save_checkpoint(number: int, status: str, parent: str | None) -> str:
        # A saver of its own, since one that is shared takes a lock around each write.
        return await save(
            AsyncPostgresSaver(pool), activity.info().workflow_id or "", number, {"status": status}, parent
        )

    client = await Client.connect(address, namespace=namespace, data_converter=pydantic_data_converter)
    async with pool, Worker(client, task_queue="usual", workflows=[Usual], activities=[write, save_checkpoint]):
        yield through_temporal(client, "usual", eager=True)
