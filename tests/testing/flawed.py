"""Workflows that pass every ordinary test."""

import os
from datetime import timedelta

import psycopg
from temporalio import activity, workflow

from stepwell import App, Saga, Transaction, step
from tests.apps.ledger import add, write


@activity.defn
async def write_unguarded() -> None:
    with psycopg.connect(os.environ["DATABASE_URL"]) as connection:
        connection.execute("INSERT INTO ledger (line) VALUES ('+unguarded')")


@step
async def add_two(tx: Transaction) -> None:
    await write(tx, "+left")
    await write(tx, "+right")


@add_two.undo
async def remove_one(tx: Transaction, _result: None) -> None:
    await write(tx, "-left")


@workflow.defn(sandboxed=False)
class NotIdempotent:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await saga.run(add, "a")
            await workflow.execute_activity(write_unguarded, start_to_close_timeout=timedelta(seconds=2))


@workflow.defn(sandboxed=False)
class Forgetful:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await saga.run(add_two)


@workflow.defn(sandboxed=False)
class Varying:
    """Has a point that no later run reaches."""

    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await saga.run(add, "a", key=str(workflow.random().getrandbits(63)))


app = App(
    task_queue="flawed",
    workflows=[NotIdempotent, Forgetful, Varying],
    steps=[add, add_two],
    activities=[write_unguarded],
)
