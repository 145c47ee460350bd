"""Terminating, recovering, dismissing, resetting and forking sagas that run graphs."""

import asyncio

import pytest
from langgraph.types import interrupt
from temporalio.api.sdk.v1 import WorkflowMetadata

from stepwell import Operations, SetupError
from stepwell.graphs import run_step
from stepwell.testing import eventually
from tests.apps.ledger import add, lines
from tests.conftest import failure_of
from tests.faults.temporal import paused, reset, reset_points, retrying
from tests.graphs.building import chain, open_approval, state_of
from tests.graphs.operating import Script, answer, log_of, start

WAYS = pytest.mark.parametrize("way", ["workflow", "saga"])


class Errand:
    """A graph that writes its input to the ledger. It is then `held` in that node, or asks if the input is `ask`."""

    def __init__(self):
        self.is_open = asyncio.Event()
        self.graph = chain(write=self._write, ask=self._ask)

    async def _write(self, state):
        written = await run_step(add, state["log"][-1])
        if written == "HELD":
            await self.is_open.wait()
        return {"log": [written]}

    def _ask(self, state):
        return {"log": [interrupt("ok?")] if state["log"][-1] == "ASK" else []}


@pytest.fixture
def errand():
    return Errand()


@pytest.fixture
async def harness(serve, errand):
    yield await serve(errand.graph, workflows=[Script])
    errand.is_open.set()


async def stranded(harness, way, text):
    """Terminates a run on a thread that has had an earlier one, and gives the handle of a later one that waits."""
    await (await start(harness, way, "first", "chat", "first")).result()
    handle = await start(harness, way, text, "chat")
    await (open_approval(harness, "ask") if text == "ask" else eventually(lambda: "+held" in lines(harness.database)))
    await handle.terminate()
    later = await start(harness, way, "later", "chat", "later")
    assert "test has the thread chat" in await retrying(later)
    return later


@WAYS
@pytest.mark.parametrize("text", ["held", "ask"], ids=["mid-node", "paused"])
async def test_the_sweep_finds_a_terminated_run_and_resumes_it(harness, errand, database, way, text):
    operations, later = Operations(harness.client), await stranded(harness, way, text)

    assert await operations.sweep(harness.app.task_queue, recover=True) == 1
    await eventually(lambda: operations.is_running("test"))
    errand.is_open.set()
    await answer(harness, *["ask"] * (text == "ask"))

    own = ["held", "HELD"] if text == "held" else ["ask", "ASK", "ask ok"]
    assert await log_of(later) == ["first", "FIRST", *own, "later", "LATER"]
    assert await log_of(harness.client.get_workflow_handle("test")) == ["first", "FIRST", *own]
    assert (lines(database), await operations.needing_attention()) == (["+first", f"+{text}", "+later"], [])


@WAYS
@pytest.mark.parametrize("text", ["held", "ask"], ids=["mid-node", "paused"])
async def test_undoing_a_terminated_run_restores_its_thread_for_the_next(harness, errand, database, way, text):
    operations, later = Operations(harness.client), await stranded(harness, way, text)

    assert (await operations.recover("test", "undo")).outcome == "undone"
    errand.is_open.set()

    assert await log_of(later) == ["first", "FIRST", "later", "LATER"]
    assert lines(database) == ["+first", f"+{text}", f"-{text}", "+later"]
    assert ((await operations.audit("test")).problem, await operations.needing_attention()) == (None, [])


@WAYS
@pytest.mark.parametrize("text", ["held", "ask"], ids=["mid-node", "paused"])
async def test_dismissing_a_terminated_run_gives_its_thread_to_the_next_as_it_is(harness, database, way, text):
    operations, later = Operations(harness.client), await stranded(harness, way, text)

    await operations.dismiss("test")

    own = ["held"] if text == "held" else ["ask", "ASK"]
    assert await log_of(later) == ["first", "FIRST", *own, "later", "LATER"]
    assert (lines(database), await operations.needing_attention()) == (["+first", f"+{text}", "+later"], [])


@WAYS
@pytest.mark.parametrize("action", ["resume", "undo", "dismiss"])
async def test_a_run_that_is_terminated_while_it_waits_for_its_turn(harness, errand, database, way, action):
    operations, holder = Operations(harness.client), await start(harness, way, "ask", "chat", "holder")
    await open_approval(harness, "ask", "holder")
    handle = await start(harness, way, "b", "chat")
    await retrying(handle)
    await handle.terminate()
    assert [saga.id for saga in await operations.needing_attention()] == ["test"]

    await (operations.dismiss("test") if action == "dismiss" else operations.recover("test", action))
    await answer(harness, "ask", saga_id="holder")
    await holder.result()

    own = ["b", "B"] if action == "resume" else []
    if own:
        await harness.client.get_workflow_handle("test").result()
    assert await log_of(await start(harness, way, "c", "chat", "c")) == ["ask", "ASK", "ask ok", *own, "c", "C"]
    assert await operations.needing_attention() == []


async def test_a_thread_that_cannot_be_restored_is_corrected_by_hand(harness, errand, database):
    operations, handle = Operations(harness.client), await harness.start("Script", ["run a chat", "pause", "refuse"])
    await paused(handle)
    await harness.run("Script", ["run b chat"], id="second")
    await handle.signal("go")
    assert "second has used the thread chat" in (await failure_of(handle)).message

    assert await operations.resolve("test", "done") == "undo:graph.Graph-1/graph:Graph#1"
    assert (await operations.recover("test")).outcome == "undone"

    assert await harness.run("Script", ["run c chat"], id="third") == ["a", "A", "b", "B", "c", "C"]
    assert (lines(database), await operations.needing_attention()) == (["+a", "+b", "-a", "+c"], [])


def asking_twice():
    async def first(state):
        return {"log": [await run_step(add, "a"), interrupt("first?")]}

    async def second(state):
        return {"log": [interrupt("second?"), await run_step(add, "b")]}

    return chain(first=first, second=second)


@pytest.mark.slow
@WAYS
@pytest.mark.parametrize("reapply", [True, False], ids=["signals reapplied", "signals dropped"])
@pytest.mark.parametrize("is_finished", [True, False], ids=["finished", "paused"])
async def test_a_reset_to_any_workflow_task_repeats_nothing(serve, database, way, reapply, is_finished):
    graph = asking_twice()
    harness, expected = await serve(graph, workflows=[Script]), ["x", "A", "first ok", "second ok", "B"]
    handle = await start(harness, way, "x", "chat")
    await answer(harness, "first")
    await open_approval(harness, "second")
    if is_finished:
        await answer(harness, "second")
        await handle.result()
    run_id, points = (await handle.describe()).run_id, await reset_points(handle)
    checkpoints = "SELECT count(*) FROM checkpoints WHERE thread_id = 'chat'"
    count = database.value(checkpoints)

    async def waits_for_second():
        described = await handle.describe()
        return not described.raw_description.pending_activities and "second" in str(await details_of(handle))

    for point in points:
        await reset(harness, "test", point, run_id=run_id, reapply=reapply)
        if is_finished:
            assert await log_of(handle) == expected
        else:
            await eventually(waits_for_second, within=20)
        assert database.value(checkpoints) == count
    if not is_finished:
        await answer(harness, "second")

    assert len(points) >= 3 and await log_of(handle) == state_of(graph, database, "chat").values["log"] == expected
    assert (lines(database), database.status("test")) == (["+a", "+b"], "completed")


async def details_of(handle):
    return (await handle.query("__temporal_workflow_metadata", result_type=WorkflowMetadata)).current_details


def checkpoint_of(database, key):
    return database.journal("test").index(key) + 1


@pytest.mark.parametrize("thread_id", ["", "chat"], ids=["own thread", "named thread"])
async def test_a_fork_inherits_a_run_that_had_ended_and_leaves_its_thread_alone(harness, errand, database, thread_id):
    operations, handle = Operations(harness.client), await harness.start("Script", [f"run ask {thread_id}", "add z"])
    await answer(harness, "ask")
    await handle.result()
    checkpoints = "SELECT count(*) FROM checkpoints WHERE metadata ? 'stepwell_run'"
    count = database.value(checkpoints)

    await operations.fork("test", checkpoint_of(database, "graph.Graph-1/scope:completed"), new_id="fork")

    assert await asyncio.wait_for(harness.client.get_workflow_handle("fork").result(), 20) == ["ask", "ASK", "ask ok"]
    assert (lines(database), database.value(checkpoints)) == (["+ask", "+z", "+z"], count)
    assert ((await operations.audit("fork")).problem, database.status("fork")) == (None, "completed")


async def test_a_fork_from_before_a_run_with_its_own_thread_runs_the_graph_on_a_new_one(harness, errand, database):
    await harness.run("Script", ["add z", "run a"])

    await Operations(harness.client).fork("test", 1, new_id="fork")

    assert await harness.client.get_workflow_handle("fork").result() == ["a", "A"]
    assert lines(database) == ["+z", "+a", "+a"]
    assert state_of(errand.graph, database, "graph:test/graph.Graph-1").values == {"log": ["a", "A"]}


@WAYS
async def test_a_fork_in_the_middle_of_a_run_is_refused(harness, database, way):
    handle, scope = await start(harness, way, "ask"), "graph.Graph-1/" * (way == "saga")
    await answer(harness, "ask")
    await handle.result()

    for key in ("graph:Graph#1", "add#1@write:1", "round:#1"):
        with pytest.raises(SetupError, match="is in the middle of"):
            await Operations(harness.client).fork("test", checkpoint_of(database, scope + key), new_id="fork")


async def test_a_fork_that_would_run_again_on_a_named_thread_is_refused(harness):
    await harness.run("Script", ["add z", "run a chat"])

    with pytest.raises(SetupError, match="the thread chat"):
        await Operations(harness.client).fork("test", 1, new_id="fork")
