"""Pruning, restoring, auditing and forgetting sagas that have run graphs."""

import gzip
import json
from datetime import timedelta

import pytest
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.types import interrupt

from stepwell import Operations, SetupError
from stepwell.ops.operations import runtime_of
from stepwell.store import archive
from tests.apps.configured import new_key, stepwell
from tests.conftest import failure_of
from tests.faults.temporal import paused
from tests.graphs.building import adding, chain, on_stock_saver, open_approval, thread
from tests.graphs.operating import NOTES, Script, graph_rows, graph_threads, log_of, start

NOW = timedelta(0)


@pytest.fixture(autouse=True)
def storage(monkeypatch, tmp_path):
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", new_key())
    monkeypatch.setenv("STEPWELL_STORAGE", str(tmp_path))
    return tmp_path


@pytest.fixture
async def harness(serve):
    return await serve(NOTES, workflows=[Script])


@pytest.fixture
def operations(harness):
    return Operations(harness.client)


def log_in(harness, thread_id):
    [plugin] = harness.client.config()["plugins"]
    with PostgresSaver.from_conn_string(harness.database.url) as saver:
        saver.serde = plugin.serializer()
        return NOTES.copy({"checkpointer": saver}).get_state(thread(thread_id)).values.get("log")


async def audits(harness, *saga_ids):
    assert await runtime_of(harness.client).database.run(archive.orphaned_ids) == []
    return {(await Operations(harness.client).audit(saga_id)).problem for saga_id in saga_ids}


def formats(storage):
    return sorted(json.loads(gzip.decompress(path.read_bytes()))["format"] for path in storage.rglob("*.json.gz"))


@pytest.mark.parametrize(("way", "own"), [("workflow", "graph:test"), ("saga", "graph:test/graph.Graph-1")])
async def test_a_runs_own_thread_is_pruned_and_restored_with_its_saga(harness, operations, database, storage, way, own):
    await (await start(harness, way, "a")).result()
    await harness.run("Script", ["add plain"], id="plain")
    story = await operations.story("test")
    assert await audits(harness, "test") == {None}

    assert await operations.prune(NOW) == 2

    assert (graph_threads(database), graph_rows(database), formats(storage)) == (set(), {}, [1, 2])
    assert (await operations.story("test")).journal == story.journal
    assert await audits(harness, "test", "plain") == {None}

    assert await operations.restore("test") and await operations.restore("plain")
    assert (log_in(harness, own), graph_rows(database), formats(storage)) == (
        ["a"],
        {"graph_runs": 1, "streams": 1},
        [],
    )
    assert [chunk.type async for chunk in operations.stream("test")] == ["pruned"]
    assert await audits(harness, "test", "plain") == {None}


@pytest.mark.parametrize("thread_id", ["chat", None], ids=["named", "own, and then named by another"])
async def test_a_thread_that_a_caller_named_stays_whole(harness, operations, database, thread_id):
    await (await start(harness, "workflow", "a", thread_id)).result()
    thread_id = thread_id or "graph:test"
    await (await start(harness, "saga", "b", thread_id, "second")).result()

    assert await operations.prune(NOW) == 2

    assert (graph_rows(database), log_in(harness, thread_id)) == ({}, ["a", "b"])
    assert await log_of(await start(harness, "workflow", "c", thread_id, "third")) == ["a", "b", "c"]


async def test_the_runs_in_settled_scopes_are_pruned_while_the_saga_runs(harness, operations, database):
    handle = await harness.start("Script", ["final a", "final b chat", "run c", "pause", "run d chat"])
    await paused(handle)
    threads, chunks = graph_threads(database), graph_rows(database)["stream_chunks"]

    await operations.prune(NOW)

    assert len(threads - graph_threads(database)) == 1 and "chat" in graph_threads(database)
    assert graph_rows(database) == {"graph_runs": 1, "streams": 1, "stream_chunks": chunks // 3}
    assert await audits(harness, "test") == {None}

    await handle.terminate()
    await operations.recover("test", "resume")
    handle = harness.client.get_workflow_handle("test")
    await handle.signal("go")

    assert await handle.result() == ["b", "d"]
    assert (graph_threads(database), graph_rows(database)["graph_runs"]) == (threads, 4)


async def test_an_undo_does_not_take_away_the_work_of_a_later_saga_that_is_pruned(harness, operations):
    first = await harness.start("Script", ["run a chat", "pause", "refuse"])
    await paused(first)
    await harness.run("Script", ["run b chat"], id="second")
    await failure_of(harness.run("Script", ["run c chat", "refuse"], id="third"))
    assert await operations.prune(NOW) == 2

    await first.signal("go")

    assert "second has used the thread chat since" in (await failure_of(first)).message
    assert log_in(harness, "chat") == ["a", "b"]


async def test_an_undo_goes_ahead_after_a_later_saga_that_was_undone_and_pruned(harness, operations, database):
    first = await harness.start("Script", ["run a chat", "pause", "refuse"])
    await paused(first)
    await failure_of(harness.run("Script", ["run b chat", "run c chat", "refuse"], id="second"))
    assert await operations.prune(NOW) == 1

    await first.signal("go")
    await failure_of(first)

    assert (database.status("test"), log_in(harness, "chat")) == ("undone", [])


async def test_a_dismissed_run_is_pruned_and_does_not_take_its_thread_back_when_restored(serve, database):
    harness = await serve(chain(a=adding("a"), ask=lambda state: {"log": [interrupt("ok?")]}))
    operations, handle = Operations(harness.client), await start(harness, "workflow", "a", "chat")
    await open_approval(harness, "ask")
    await handle.terminate()
    await operations.dismiss("test")
    assert (await operations.prune(NOW), graph_rows(database)) == (1, {})
    await start(harness, "workflow", "b", "chat", "second")
    await open_approval(harness, "ask", "second")

    await operations.restore("test")

    runs = database.sql("SELECT saga_id, status FROM stepwell.graph_runs ORDER BY position")
    assert runs == [("test", "abandoned"), ("second", "running")]


@pytest.mark.parametrize("is_pruned", [False, True], ids=["in Postgres", "pruned"])
async def test_forgetting_erases_a_sagas_threads_and_its_stream(harness, operations, database, storage, is_pruned):
    await harness.run("Script", ["run a", "run b chat"])
    if is_pruned:
        await operations.prune(NOW)
    await harness.run("Script", ["run c kept"], id="other")

    assert await operations.forget("test") == ["test"]

    assert (graph_threads(database), formats(storage)) == ({"kept"}, [])
    assert database.sql("SELECT DISTINCT saga_id FROM stepwell.stream_chunks") == [("other",)]
    assert set(database.sql("SELECT saga_id FROM stepwell.keys")) == {(None,), ("other",), ("thread\nkept",)}
    assert await audits(harness, "test", "other") == {None}
    assert await harness.run("Script", ["run d chat"], id="afresh") == ["d"]


async def test_a_shared_thread_is_erased_only_when_it_is_named_and_only_once(harness, operations, database):
    await harness.run("Script", ["run a chat"])
    await harness.run("Script", ["run b chat"], id="second")
    await operations.prune(NOW)

    with pytest.raises(SetupError, match="the thread chat, which is shared with second"):
        await operations.forget("test", shared_threads=["another"])
    assert (log_in(harness, "chat"), (await operations.story("test")).saga.status) == (["a", "b"], "completed")

    await operations.forget("test", shared_threads=["chat"])
    assert graph_threads(database) == set()
    await harness.run("Script", ["run c chat"], id="afresh")
    await operations.forget("second")
    await operations.forget("test")

    assert log_in(harness, "chat") == ["c"]


async def test_a_thread_that_stock_langgraph_wrote_to_counts_as_shared(harness, operations, database):
    with on_stock_saver(NOTES, database) as stock:
        stock.invoke({"log": ["old"]}, thread("chat"))
    await harness.run("Script", ["run a chat"])

    with pytest.raises(SetupError, match="shared with something outside Stepwell"):
        await operations.forget("test")


async def test_a_saga_whose_id_is_the_threads_keeps_its_checkpoints_and_brings_back_none_of_the_graphs(
    harness, operations
):
    await harness.run("Script", ["run a chat"])
    await harness.run("Script", ["add x"], id="chat")
    await operations.prune(NOW)
    await operations.forget("test")
    await operations.restore("chat")
    assert await harness.run("Script", ["run b chat"], id="afresh") == ["b"]

    await operations.forget("afresh")

    assert (log_in(harness, "chat"), await audits(harness, "chat")) == (None, {None})


async def test_forgetting_waits_for_a_saga_that_may_still_undo_a_run_on_the_thread(harness, operations):
    await harness.run("Script", ["run a chat"])
    await paused(await harness.start("Script", ["final b chat", "pause"], id="settled"))
    undoable = await harness.start("Script", ["run c chat", "pause"], id="undoable")
    await paused(undoable)

    with pytest.raises(SetupError, match="undoable has a run on the thread chat"):
        await operations.forget("test", shared_threads=["chat"])
    assert log_in(harness, "chat") == ["a", "b", "c"]

    await undoable.signal("go")
    await undoable.result()
    assert await operations.forget("test", shared_threads=["chat"]) == ["test"]


async def test_forgetting_waits_for_an_open_run_on_the_thread(serve):
    harness = await serve(chain(ask=lambda state: {"log": [interrupt("ok?")] if "ask" in state["log"] else []}))
    await (await start(harness, "workflow", "a", "chat")).result()
    await start(harness, "workflow", "ask", "chat", "open")
    await open_approval(harness, "ask", "open")

    with pytest.raises(SetupError, match="open has a run on the thread chat"):
        await Operations(harness.client).forget("test", shared_threads=["chat"])


@pytest.mark.slow
async def test_the_command_names_the_threads_and_their_sagas_before_it_asks(harness, database):
    await harness.run("Script", ["run a chat"])
    await harness.run("Script", ["run b chat"], id="second")

    declined = await stepwell(harness, "forget", "test")

    assert declined.stderr.index("the thread chat, which is shared with second") < declined.stderr.index("Forget it?")
    assert (declined.returncode, graph_threads(database)) == (1, {"chat"})

    done = await stepwell(harness, "forget", "test", "--yes")

    assert ("shared with second" in done.stderr, done.stdout, graph_threads(database)) == (
        True,
        "Forgotten: test\n",
        set(),
    )
