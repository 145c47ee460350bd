"""The least that Temporal can cost: five local activities that are given the order, and do nothing."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from temporalio import activity
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.worker import Worker

from benchmarks.business import Order
from benchmarks.contenders.placing import Place, through_temporal
from benchmarks.contenders.workflows.floor import Floor


@activity.defn
async def nothing(order: Order) -> None: ...


@asynccontextmanager
async def serve(url: str, address: str, namespace: str) -> AsyncIterator[Place]:
    client = await Client.connect(address, namespace=namespace, data_converter=pydantic_data_converter)
    async with Worker(client, task_queue="floor", workflows=[Floor], activities=[nothing]):
        yield through_temporal(client, "floor", eager=True)
