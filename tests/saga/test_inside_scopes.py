"""Requests, subtasks, children, leases and agents inside scopes and handlers."""

from contextlib import suppress
from dataclasses import replace

import pytest
from sqlalchemy import text
from temporalio import workflow

from stepwell import Event, Operations, Refused, Saga, Subtask, Transaction, handler
from tests.apps.agents import AGENTS
from tests.apps.ledger import lines
from tests.apps.office import ADA, office
from tests.apps.play import Play
from tests.faults.models import MODELS, call
from tests.faults.temporal import paused


class Write(Event, aggregate="ledger"):
    line: str


class Wrote(Event, aggregate="ledger"):
    line: str


@handler
async def write_on_request(tx: Transaction, request: Write) -> Wrote:
    await tx.execute(text("INSERT INTO ledger (line) VALUES (:line)"), request.model_dump())
    return Wrote(line=request.line)


@workflow.defn(sandboxed=False)
class Periods:
    """Does the same in two final scopes, and is refused at the end of the second."""

    @workflow.run
    async def run(self, kind: str) -> None:
        async with Saga(kind) as self.saga:
            for period in (1, 2):
                with suppress(Refused):
                    async with self.saga.scope(period, final=True):
                        await self.do(kind, str(period))
                        if period == 2:
                            raise Refused("declined")
            await workflow.wait_condition(lambda: kind != "nothing")

    @workflow.update
    async def do(self, kind: str, name: str) -> None:
        if kind == "request":
            await self.saga.request(Write(line=f"+{name}"), reply=Wrote, undo=Write(line=f"-{name}"))
        elif kind == "subtask":
            await self.saga.delegate(Subtask("work", Play.run, [f"add {name}"]))
        elif kind == "child":
            await workflow.execute_child_workflow(Play.run, [f"add {name}"])
        elif kind == "agent":
            await AGENTS["clerk"].run(self.saga, f"Add {name}.", deps=ADA)


@pytest.fixture
def stepwell_app(provider):
    provider.script = lambda request: (
        "done" if request.results else call("add", name="1" if "Add 1" in request.text else "2")
    )
    app = office(MODELS["chat"])
    return replace(app, workflows=[Play, Periods], handlers=[write_on_request])


@pytest.mark.parametrize("kind", ["request", "subtask", "agent"])
async def test_it_is_undone_with_its_scope_and_stands_with_a_final_one(stage, kind):
    async with stage.relay():
        await stage.run("Periods", kind)

    assert (lines(stage.database), stage.database.status("test")) == (["+1", "+2", "-2"], "completed")
    assert (await Operations(stage.client).audit("test")).problem is None


async def test_a_child_is_named_after_its_scope(stage):
    await stage.run("Periods", "child")

    assert [stage.database.status(f"test/{period}/Play#1") for period in (1, 2)] == ["completed"] * 2


@pytest.mark.parametrize("kind", ["request", "child", "agent"])
async def test_a_new_update_after_a_recovery_does_it_anew(stage, kind):
    await stage.start("Periods", "nothing")
    handle = stage.client.get_workflow_handle("test")
    async with stage.relay():
        await handle.execute_update("do", args=[kind, "1"])
        await handle.terminate()
        await Operations(stage.client).recover("test", "resume")
        await handle.execute_update("do", args=[kind, "1"])

    assert lines(stage.database) == ["+1", "+1"]


async def test_a_scope_that_is_undone_gives_up_the_lease_that_another_of_its_tasks_holds(stage):
    script = [{"try scope a:b": ["background lease door 60 - add_a ask_never", "settle", "refuse"]}, "pause"]
    await paused(await stage.start("Play", script))

    assert await stage.run("Play", [{"final s": ["lease door 60 0 add_b"]}], id="next") == [[["B"]]]
    assert lines(stage.database) == ["+a", "-a", "+b"]
