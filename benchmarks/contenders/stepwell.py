"""Stepwell, with the worker that `stepwell worker` makes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from temporalio.client import Client

from benchmarks.contenders.placing import Place, through_temporal
from benchmarks.contenders.steps import STEPS, OrderState
from benchmarks.contenders.workflows.saga import WithStepwell
from stepwell import App

app = App(task_queue="stepwell", workflows=[WithStepwell], steps=STEPS, states=[OrderState])


@asynccontextmanager
async def serve(url: str, address: str, namespace: str) -> AsyncIterator[Place]:
    client = await Client.connect(address, namespace=namespace, plugins=[app.plugin(url)])
    async with app.worker(client):
        yield through_temporal(client, "stepwell", eager=True)
