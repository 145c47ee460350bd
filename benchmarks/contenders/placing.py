"""What the contenders share."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from temporalio.client import Client

from benchmarks.business import Order

Place = Callable[[Order], Awaitable[object]]

MOST_AT_ONCE = 64
POOL: dict[str, Any] = {"pool_size": 20, "max_overflow": 0}


def for_sqlalchemy(url: str) -> str:
    return url.replace("postgresql://", "postgresql+psycopg://")


def through_temporal(client: Client, name: str, *, eager: bool) -> Place:
    """`name` is the workflow's type and its task queue."""
    return lambda order: client.execute_workflow(
        name, order, id=order.order_id, task_queue=name, request_eager_start=eager
    )


def on_threads(place: Callable[[Order], object]) -> Place:
    threads = ThreadPoolExecutor(MOST_AT_ONCE)
    return lambda order: asyncio.get_running_loop().run_in_executor(threads, place, order)
