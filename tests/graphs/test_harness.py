"""`Harness.approvals`, on sagas that run graphs."""

import asyncio
import threading

from langgraph.types import interrupt
from temporalio import workflow

from stepwell import Saga
from stepwell.testing import Database
from tests.graphs.building import chain
from tests.graphs.operating import notes


@workflow.defn
class TwoAtOnce:
    @workflow.run
    async def run(self) -> int:
        async with Saga(None) as saga:
            runs = [notes.run(saga, {"log": []}, thread_id="t", key=key) for key in "ab"]
            return max(len(state["log"]) for state in await asyncio.gather(*runs))


def ask(state):
    return {"log": [interrupt("ok?")]}


async def approve_all(harness, handle):
    async with asyncio.timeout(30):
        async for approval in harness.approvals(handle):
            await handle.signal("approve", {"id": approval.id})
    return await handle.result()


async def test_an_approval_is_yielded_while_another_run_waits_for_the_thread(serve):
    harness = await serve(chain(ask=ask), workflows=[TwoAtOnce])

    assert await approve_all(harness, await harness.start("TwoAtOnce")) == 2


async def test_waiting_for_approvals_does_not_block_the_workers_event_loop(serve, monkeypatch):
    harness, threads = await serve(chain(ask=ask)), set()

    def sql(*args, original=Database.sql):
        threads.add(threading.current_thread())
        return original(*args)

    monkeypatch.setattr(Database, "sql", sql)
    handle = await harness.start("Graph", {"log": []})
    await harness.waiting()
    await approve_all(harness, handle)

    assert threads
    assert threading.current_thread() not in threads
