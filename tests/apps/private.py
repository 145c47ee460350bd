"""Workflows that put a marker wherever a customer's data can go, and one whose values are large."""

import random
from dataclasses import replace

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from stepwell import Attempt, Refused, Saga, Transaction, effect, step
from tests.apps import office
from tests.apps.agents import clerk

MARKER = "Marker-4111-1111"


@step
async def keep(tx: Transaction, text: str) -> dict[str, str]:
    tx.update(short=text, nested={"of": [text]})
    return {"kept": text}


@keep.undo
async def drop(tx: Transaction, text: str, kept: dict[str, str]) -> None:
    tx.update(short=f"dropped {kept['kept']}")


@step
async def decline(tx: Transaction, text: str) -> None:
    raise Refused("declined", text)


@effect(irreversible=True)
async def post(attempt: Attempt, text: str) -> str:
    return f"posted {text}"


@workflow.defn
class Private:
    @workflow.run
    async def run(self, text: str, ending: str = "") -> str:
        async with Saga(text) as saga:
            kept = await saga.run(keep, text)
            if ending == "continue":
                workflow.continue_as_new(text)
            if ending == "ask":
                await saga.approval("release", about={"text": text})
                await saga.run(keep, f"{text} again")
            if ending == "agent":
                await saga.run(post, text)
                await clerk.run(saga, text, deps=office.ADA)
            if ending == "refuse":
                await saga.run(decline, text)
            if ending == "fail":
                raise ApplicationError(text)
        return kept["kept"]


def noise(size):
    return random.Random(size).randbytes(size // 2).hex()


@step(local=False)
async def scan(tx: Transaction, size: int) -> str:
    tx.update(cover=noise(300_000))
    return noise(size)


@step(local=False)
async def measure(tx: Transaction, document: str) -> int:
    return len(document) if document == noise(len(document)) else -1


@workflow.defn
class Large:
    @workflow.run
    async def run(self, size: int) -> int:
        async with Saga(size) as saga:
            return await saga.run(measure, await saga.run(scan, size))


def private():
    """Made anew for each provider, since an agent keeps its model's client."""
    app = office.office("openai-chat:gpt-4o")
    return replace(
        app, workflows=[*app.workflows, Private, Large], steps=[*app.steps, keep, decline, post, scan, measure]
    )


app = private()
