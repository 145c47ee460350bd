"""A database that goes back in time while a graph runs is found out, within a round and between rounds."""

import asyncio
from datetime import timedelta

import pytest
from langgraph.types import interrupt

from stepwell import Operations
from stepwell.execution import losses, receipts
from stepwell.graphs import run_step
from stepwell.testing import eventually
from tests.apps.ledger import add, gate, lines
from tests.apps.outside import mail, pay, pay_blind
from tests.conftest import failure_of
from tests.faults.backups import back_up
from tests.graphs.building import adding, chain, open_approval, state_of
from tests.graphs.operating import Script, answer, log_of, start

WAYS = pytest.mark.parametrize("way", ["workflow", "saga"])


class Stop:
    """A place in a node at which the graph waits for the test."""

    def __init__(self):
        self.reached, self.open = asyncio.Event(), asyncio.Event()

    async def wait(self, state=None):
        self.reached.set()
        await self.open.wait()

    async def arrival(self):
        await asyncio.wait_for(self.reached.wait(), 30)


class Window:
    """Two such places, between which every commit is lost."""

    def __init__(self):
        self.start, self.end = Stop(), Stop()

    async def lose(self, database):
        await self.start.arrival()
        restore = back_up(database)
        self.start.open.set()
        await self.end.arrival()
        await restore()


@pytest.fixture
def window():
    return Window()


@pytest.fixture
def serving(serve, world):
    return lambda graph: serve(graph, workflows=[Script], resources=[world], heartbeat_timeout=timedelta(seconds=2))


def sending(effect, *names):
    async def node(state):
        return {"log": [await run_step(effect, name) for name in names]}

    return node


def asking(state):
    return {"log": [interrupt("ok?")]}


async def problems_of(harness):
    return " ".join(
        text for saga in await Operations(harness.client).needing_attention() for text in saga.attention.values()
    )


async def resumed(harness):
    assert (await Operations(harness.client).recover("test", "resume")).outcome == "resumed"
    return await log_of(harness.client.get_workflow_handle("test"))


@WAYS
async def test_steps_and_saves_that_only_the_worker_knew_of_are_made_again(serving, database, window, way):
    graph = chain(a=adding("a"), start=window.start.wait, b=adding("b"), end=window.end.wait, c=adding("c"))
    handle = await start(await serving(graph), way, "x", "chat")
    await window.lose(database)

    window.end.open.set()

    assert await log_of(handle) == state_of(graph, database, "chat").values["log"] == ["x", "A", "B", "C"]
    assert lines(database) == ["+a", "+b", "+c"]


@WAYS
async def test_a_nodes_result_is_not_saved_once_its_step_is_lost(serving, database, window, way):
    async def node(state):
        written = await run_step(add, "b")
        await window.end.wait()
        return {"log": [written]}

    async def saved(state):
        await eventually(lambda: "B" in state_of(graph, database, "chat").values["log"])

    graph, backups = chain(a=adding("a"), node=node, saved=saved), []
    harness = await serving(graph)
    points = harness.client.config()["plugins"][0].runtime.fault_points

    def back_up_before_the_step(saga_id, key):
        if "@node:" in key and not backups:
            backups.append(back_up(database))

    points.before_commit = back_up_before_the_step
    handle = await start(harness, way, "x", "chat")
    await window.end.arrival()
    await backups[0]()

    window.end.open.set()

    assert await log_of(handle) == ["x", "A", "B"]
    assert lines(database) == ["+a", "+b"]


@WAYS
async def test_a_step_that_is_lost_in_the_middle_of_its_node_is_made_again(serving, database, window, way):
    async def node(state):
        await run_step(add, "a")
        await window.start.wait()
        await run_step(add, "b", key="b")
        await window.end.wait()
        return {"log": [await run_step(add, "c")]}

    harness = await serving(chain(node=node))
    handle = await start(harness, way, "x", "chat")
    await window.lose(database)

    window.end.open.set()

    assert await log_of(handle) == ["x", "C"]
    assert lines(database) == ["+a", "+b", "+c"]


@WAYS
async def test_a_round_that_is_lost_after_it_has_paused_stops_the_saga(serving, database, window, way):
    harness = await serving(chain(a=adding("a"), start=window.start.wait, b=adding("b"), ask=asking, c=adding("c")))
    handle = await start(harness, way, "x", "chat")
    await window.start.arrival()
    restore = back_up(database)
    window.start.open.set()
    approval = await open_approval(harness, "ask")
    await restore()

    await handle.signal("approve", {"id": approval})

    failure = await failure_of(handle)
    assert (failure.type, "add#1@b:3" in failure.message, lines(database)) == ("SagaLost", True, ["+a"])
    await Operations(harness.client).recover("test")
    await answer(harness, "ask")
    assert await log_of(handle) == ["x", "A", "B", "ask ok", "C"]
    assert (lines(database), await problems_of(harness)) == (["+a", "+b", "+c"], "")


@WAYS
@pytest.mark.parametrize("effect", [pay, pay_blind], ids=["by key", "by verify"])
async def test_a_lost_effect_needs_a_person_and_is_not_sent_blindly(serving, database, world, window, way, effect):
    graph = chain(start=window.start.wait, send=sending(effect, "p"), end=window.end.wait, c=adding("c"))
    harness = await serving(graph)
    handle = await start(harness, way, "x", "chat")
    await window.lose(database)

    window.end.open.set()

    assert (await failure_of(handle)).type == "SagaLost"
    plan = (await Operations(harness.client).recover("test", dry_run=True)).plan
    assert (plan.action, f"{effect.name}#1@send:2" in plan.why) == ("person", True)
    assert await resumed(harness) == ["x", "receipt 1", "C"]
    assert (world.log, lines(database)) == (["pay p"], ["paid p", "+c"])
    assert f"{effect.name}#1@send:2 was sent" in await problems_of(harness)


@WAYS
@pytest.mark.parametrize("when", ["between rounds", "terminated", "cancelled"])
async def test_a_lost_effect_is_flagged_when_its_run_is_undone(serving, database, world, window, way, when):
    last = asking if when == "between rounds" else window.end.wait
    harness = await serving(chain(a=adding("a"), start=window.start.wait, send=sending(pay, "p"), last=last))
    operations, handle = Operations(harness.client), await start(harness, way, "x", "chat")
    await window.start.arrival()
    restore = back_up(database)
    window.start.open.set()
    await (open_approval(harness, "last") if when == "between rounds" else window.end.arrival())
    await restore()

    await (handle.terminate() if when == "terminated" else handle.cancel())
    await failure_of(handle)
    if when == "cancelled":
        await eventually(lambda: any(key.startswith("loss:") for key in database.journal("test")), within=10)
    await operations.recover("test", "undo")

    assert (world.log, lines(database)) == (["pay p"], ["+a", "-a"])
    assert "pay#1@send:3 was sent" in await problems_of(harness)
    await operations.dismiss("test")
    assert await problems_of(harness) == ""


async def test_a_lost_effect_that_cannot_be_checked_is_put_to_a_person(serving, database, world, window):
    harness = await serving(chain(start=window.start.wait, send=sending(mail, "m"), end=window.end.wait))
    operations, handle = Operations(harness.client), await start(harness, "workflow", "x")
    await window.lose(database)
    window.end.open.set()
    await failure_of(handle)

    await operations.recover("test", "resume")

    async def is_asked():
        return "The outcome of mail#1@send:2 is unknown" in await problems_of(harness)

    await eventually(is_asked)
    await operations.resolve("test", "done", result="found")
    assert (await log_of(handle), world.log) == (["x", "found"], ["mail m"])


async def test_a_saga_that_lost_more_effects_than_a_receipt_holds_is_not_resumed(
    serving, database, world, window, monkeypatch
):
    for module in (receipts, losses):
        monkeypatch.setattr(module, "MOST_REPORTED", 3)
    harness = await serving(chain(start=window.start.wait, send=sending(mail, *"abcde"), end=window.end.wait))
    operations, handle = Operations(harness.client), await start(harness, "workflow", "x")
    await window.lose(database)
    window.end.open.set()
    await failure_of(handle)

    recovery = await operations.recover("test", "resume")

    assert (recovery.outcome, len(world.log)) == ("handed_over", 5)
    assert (await operations.recover("test", "undo")).outcome == "undone"
    assert "more effects than" in await problems_of(harness)


@WAYS
async def test_a_cancelled_rounds_effect_is_flagged_when_it_is_lost_later(serving, database, world, window, way):
    async def round_has_ended():
        pending = (await handle.describe()).raw_description.pending_activities
        return "graph:Graph" not in [one.activity_type.name for one in pending]

    last = window.end.wait
    harness = await serving(chain(a=adding("a"), start=window.start.wait, send=sending(mail, "m"), last=last))
    handle = await start(harness, way, "x", "chat")
    await window.start.arrival()
    restore = back_up(database)
    window.start.open.set()
    await window.end.arrival()
    # Temporal keeps the round's last heartbeat if the workflow ends first.
    with gate(database, "-a"):
        await handle.cancel()
        await eventually(round_has_ended)
    await failure_of(handle)
    await eventually(lambda: not harness.client.config()["plugins"][0].runtime._background)
    await restore()

    await Operations(harness.client).recover("test", "undo")

    assert (world.log, lines(database)) == (["mail m"], ["+a", "-a"])
    assert "mail#1@send:3 was sent" in await problems_of(harness)
