"""A saga's stream is followed from Python, over HTTP and from the command line."""

import asyncio
import json
import signal
from contextlib import aclosing, asynccontextmanager
from datetime import timedelta

import httpx
import pytest
from langgraph.config import get_stream_writer
from langgraph.types import interrupt

from stepwell import Operations, SetupError
from stepwell.cli.status import listen
from stepwell.ops.following import Follower
from stepwell.ops.operations import runtime_of
from stepwell.store import streams
from stepwell.testing import eventually
from stepwell.web import event_stream, server
from stepwell.web.access import Access
from stepwell.web.approvals import ApprovalService
from tests.apps import talking
from tests.apps.configured import configured, new_key, readable, settings, stepwell  # noqa: F401
from tests.apps.ledger import lines, switch
from tests.apps.talking import TOKENS
from tests.conftest import BIN, failure_of, servers_of
from tests.graphs.building import adding, approve, chain, open_approval
from tests.project.test_docs import examples
from tests.web import test_serve
from tests.web.test_serve import READ, bearer

NO_WAIT = timedelta(0)
WHOLE_RUN = ["updates", "messages", "messages", "messages", "updates", "end"]


@pytest.fixture
def stepwell_app(configured):  # noqa: F811
    return talking.app


@pytest.fixture
def hold(tmp_path, monkeypatch):
    """The model stops after its first token until this file is deleted."""
    (path := tmp_path / "hold").touch()
    monkeypatch.setenv("TALKING_HOLD", str(path))
    return path


@pytest.fixture
def talk(database, hold, stepwell_client):
    return stepwell_client


def is_token(chunk):
    return chunk.type == "messages" and chunk.data[0]["content"]


def types_of(chunks):
    """LangChain ends each message with an empty token, which is left out."""
    return [chunk.type for chunk in chunks if chunk.type != "messages" or is_token(chunk)]


async def collect(harness, saga_id="test", until=lambda chunk: False, **options):
    chunks = []
    async with asyncio.timeout(60), aclosing(Operations(harness.client).stream(saga_id, **options)) as stream:
        async for chunk in stream:
            chunks.append(chunk)
            if until(chunk):
                break
    return chunks


async def test_tokens_come_before_their_node_ends_and_a_follower_goes_on_where_it_left(talk, hold):
    early = asyncio.create_task(collect(talk, until=is_token))
    handle = await talk.start("Talk", {"log": []})
    async with talk.worker():
        before = await early
        assert (before[-1].data[0]["content"], talk.database.status("test")) == (TOKENS[0], "running")
        rest = asyncio.create_task(collect(talk, after=before[-1].position))
        hold.unlink()
        chunks = before + await rest
        assert talk.database.status("test") == "completed"
        assert chunks[-1].data == await handle.result()

    assert [chunk.position for chunk in chunks] == list(range(1, len(chunks) + 1))
    assert (types_of(chunks), {chunk.run for chunk in chunks}) == (WHOLE_RUN, {"graph:Talk#1"})
    assert chunks == await collect(talk)
    history = b"".join(event.SerializeToString() for event in (await handle.fetch_history()).events)
    assert b'"log"' in history and b"-token" not in readable(history)


@pytest.mark.slow
async def test_after_a_worker_is_killed_a_retry_chunk_comes_and_the_unfinished_node_begins_again(talk, hold, spawn):
    worker = spawn(talk, relay=False)
    await talk.start("Talk", {"log": []})
    before = await collect(talk, until=is_token)

    worker.kill()
    hold.unlink()
    spawn(talk, relay=False)
    after = await collect(talk, after=before[-1].position)

    assert types_of(before + after) == ["updates", "messages", "retry", *WHOLE_RUN[1:]]
    assert [chunk.data[0]["content"] for chunk in after if is_token(chunk)] == TOKENS
    assert lines(talk.database) == ["+a"]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"STEPWELL_MASTER_KEYS": new_key()}])
async def test_an_encrypted_stream_is_read_until_its_saga_is_forgotten(talk, hold):
    hold.unlink()
    async with talk.worker():
        await talk.run("Talk", {"log": []})
        await failure_of(talk.run("Talk", {"log": []}, "not an object", id="bad"))

    with pytest.raises(SetupError, match="must be an object"):
        await collect(talk, "bad")
    assert [chunk.data[0]["content"] for chunk in await collect(talk) if is_token(chunk)] == TOKENS
    assert b"-token" not in readable(str(talk.database.sql("SELECT chunk FROM stepwell.stream_chunks")).encode())
    assert (await Operations(talk.client).story("test")).journal[1].node == ["first"]
    await Operations(talk.client).forget("test")
    with pytest.raises(SetupError, match="has been forgotten"):
        await collect(talk)
    assert (await stepwell(talk, "show", "test")).returncode == 0


async def test_the_example_in_the_docs_prints_the_tokens(talk, hold, capsys):
    hold.unlink()
    exec(examples("docs/how-to/follow-a-run.md")[1], names := {})
    async with talk.worker():
        await asyncio.gather(names["print_tokens"](talk.client, "test"), talk.run("Talk", {"log": []}))

    assert capsys.readouterr().out == "".join(TOKENS)


async def test_an_archived_saga_says_so(talk, hold):
    hold.unlink()
    async with talk.worker():
        await talk.run("Talk", {"log": []})
    talk.database.sql("UPDATE stepwell.sagas SET archive = 'somewhere'")

    with pytest.raises(SetupError, match="has been archived"):
        await collect(talk)


async def test_a_stream_has_the_pause_the_error_and_the_undo(serve, database):
    switch(database, "+b", "refuse")
    harness = await serve(chain(ask=lambda state: {"log": [interrupt("ok?")]}, b=adding("b")))
    await harness.start("Graph", {"log": []})
    following = asyncio.create_task(collect(harness))
    await approve(harness, "ask")

    assert [(chunk.type, chunk.data) for chunk in await following] == [
        ("pause", {"approvals": [{"name": "ask", "about": "ok?"}], "effects": []}),
        ("updates", {"ask": {"log": [True]}}),
        ("error", {"reason": "switched_off", "detail": "+b"}),
        ("undo", {"reason": "switched_off"}),
    ]


async def test_a_follower_is_told_when_nothing_more_will_come(serve):
    harness = await serve(chain(ask=lambda state: interrupt("ok?")))
    await harness.start("Graph", {"log": []}, "not an object", id="bad")
    handle = await harness.start("Graph", {"log": []})
    await open_approval(harness, "ask")
    await handle.terminate()

    for saga_id, options, says in [
        ("tset", {"wait": NO_WAIT}, "There is no saga tset"),
        ("nul\0", {"wait": NO_WAIT}, "There is no saga nul"),
        ("bad", {}, "before it began a saga: The second argument of a graph must be an object"),
        ("test", {}, "has ended before its saga did. See `stepwell recover test`, and then follow it after 1"),
        ("test", {"after": 10**30}, "has 1 chunks"),
        ("test", {"after": -1}, "must be a chunk's position"),
    ]:
        with pytest.raises(SetupError, match=says):
            await collect(harness, saga_id, **options)


async def test_a_workflow_without_a_worker_is_waited_for_and_no_connection_is_held_or_needed(talk):
    await talk.start("Talk", {"log": []})
    database = runtime_of(talk.client).database

    async with aclosing(Follower(database, "test", 0, NO_WAIT, talk.client).polls()) as polls:
        for _ in range(4):
            assert (await anext(polls), database.async_engine.pool.checkedout()) == ([], 0)
            talk.database.sql(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
                " WHERE datname = current_database() AND pid <> pg_backend_pid()"
            )


async def test_pages_are_bounded_any_text_survives_and_a_gap_is_not_passed_over(serve, database):
    written = [*range(600), *["x" * 400_000] * 7, "nul \0, half a pair \ud83d"]

    def write(state):
        for value in written:
            get_stream_writer()(value)

    harness = await serve(chain(write=write), stream="custom")
    await harness.run("Graph", {"log": []})

    pages = [page async for page in Follower(runtime_of(harness.client).database, "test", 0, NO_WAIT).polls()]
    assert [len(page) for page in pages] == [streams.PAGE_CHUNKS, 103, 3, 3]
    assert [chunk.data for page in pages for chunk in page][:-2] == written[:-1]
    assert "half a pair" in pages[-1][-2].data
    database.sql("DELETE FROM stepwell.stream_chunks WHERE position IN (2, 3) OR position > 4")
    assert [(chunk.position, chunk.type, chunk.data) for chunk in await collect(harness)] == [
        (1, "custom", 0),
        (3, "pruned", {"first": 2}),
        (4, "custom", 3),
        (609, "pruned", {"first": 5}),
    ]


@asynccontextmanager
async def web_client(harness):
    """A real server, since httpx's ASGI transport waits for the end of a response."""
    service = ApprovalService(runtime_of(harness.client), Access.from_environment(test_serve.TOKENS), None)
    listener = listen("127.0.0.1:0", "--address")
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    async with server.serving(service, listener), httpx.AsyncClient(base_url=url, trust_env=False, timeout=60) as web:
        yield web


async def read_events(lines, until=lambda event: False):
    events, event = [], {}
    async for line in lines:
        if line:
            name, _, value = line.partition(": ")
            event[name] = value
            continue
        events.append(event)
        if until(event):
            break
        event = {}
    return events


async def test_events_go_on_from_the_last_event_id_and_end_with_the_saga(talk, hold, monkeypatch):
    monkeypatch.setattr(event_stream, "KEEP_ALIVE_SECONDS", 0.05)
    path, headers = "/api/streams/a/b?after=0", bearer(READ)
    async with web_client(talk) as web, talk.worker():
        starting = asyncio.create_task(talk.start("Talk", {"log": []}, id="a/b"))
        async with web.stream("GET", path, headers=headers) as response:
            assert response.headers["content-type"].startswith("text/event-stream")
            received = response.aiter_lines()
            events = await read_events(received, until=lambda event: TOKENS[0] in event.get("data", ""))
            assert await read_events(received, until=bool) == [{"": "keep-alive"}]
        hold.unlink()
        async with web.stream("GET", path, headers=headers | {"last-event-id": events[-1]["id"]}) as response:
            *events, done = events + await read_events(response.aiter_lines())
        await (await starting).result()

        chunks = await collect(talk, "a/b")
        assert [(int(one["id"]), json.loads(one["data"])) for one in events if "id" in one] == [
            (chunk.position, vars(chunk)) for chunk in chunks
        ]
        assert done == {"id": str(len(chunks)), "event": "done", "data": '{"status": "completed"}'}
        for url, given, status in [
            (path, headers | {"last-event-id": done["id"]}, 204),
            (path, {}, 401),
            (path, headers | {"last-event-id": "x"}, 422),
            (path, headers | {"last-event-id": "99"}, 409),
            ("/api/streams/tset?wait=0", headers, 404),
        ]:
            assert (await web.get(url, headers=given)).status_code == status


async def test_events_end_when_the_person_signs_out_or_the_saga_is_found_stranded(serve, monkeypatch):
    monkeypatch.setattr(event_stream, "KEEP_ALIVE_SECONDS", 0.05)
    harness = await serve(chain(ask=lambda state: interrupt("ok?")))
    handle = await harness.start("Graph", {"log": []})
    await open_approval(harness, "ask")
    async with web_client(harness) as web, asyncio.timeout(60):
        await web.get("/login", params={"token": READ})
        async with web.stream("GET", "/api/streams/test") as response:
            harness.database.sql("DELETE FROM stepwell.web_sessions")
            assert [one["id"] for one in await read_events(response.aiter_lines()) if "" not in one] == ["1"]

        async with web.stream("GET", "/api/streams/test", headers=bearer(READ)) as response:
            await handle.terminate()
            await Operations(harness.client).sweep(harness.app.task_queue)
            last = (await read_events(response.aiter_lines()))[-1]
        assert last["event"] == "problem" and "stepwell recover test" in last["data"]


@pytest.mark.slow
async def test_a_server_that_stops_ends_its_streams_cleanly(talk, background):
    process, url = await test_serve.serve(talk, background)
    async with talk.worker(), httpx.AsyncClient(trust_env=False, timeout=60) as web:
        await talk.start("Talk", {"log": []})
        async with web.stream("GET", f"{url}/api/streams/test", headers=bearer(READ)) as response:
            received = response.aiter_lines()
            await read_events(received, until=lambda event: TOKENS[0] in event.get("data", ""))
            process.send_signal(signal.SIGTERM)
            assert await read_events(received) == []  # httpx raises for a response that is cut off.

    await eventually(lambda: process.poll() is not None)
    assert (process.returncode, "Traceback" in process.log.read_text()) == (0, False)


@pytest.mark.slow
async def test_the_command_prints_tokens_as_they_come_and_escapes_them(talk, hold, background):
    process = background(BIN / "stepwell", "follow", "test", "--wait", 60, **servers_of(talk))
    await eventually(lambda: "Waiting for it to begin" in process.log.read_text())
    async with talk.worker():
        await talk.start("Talk", {"log": []})
        await eventually(lambda: process.log.read_text().endswith("talk: Opening-token "))
        hold.unlink()
        await eventually(lambda: process.poll() is not None)

    assert process.log.read_text().splitlines()[1:] == [
        '[update] first: {"log":["A"]}',
        "talk: Opening-token red\\x1b[31m",
        "    [end] closing-token",
        '[update] talk: {"log":[42]}',
        '[end] {"log":["A",42]}',
        "test: completed",
    ]
    assert process.returncode == 0
    as_json = await stepwell(talk, "follow", "test", "--json", "--after", 2)
    assert list(map(json.loads, as_json.stdout.splitlines())) == list(map(vars, await collect(talk, after=2)))


@pytest.mark.slow
async def test_the_command_fails_for_an_undone_saga_and_an_unknown_id_and_does_without_temporal(talk):
    switch(talk.database, "+a", "refuse")
    async with talk.worker():
        await failure_of(talk.run("Talk", {"log": []}))

    undone = await stepwell(talk, "follow", "test", TEMPORAL_NAMESPACE="missing")
    unknown = await stepwell(talk, "follow", "tset", "--wait", 0)

    assert undone.stdout == "[error] switched_off: +a\n[undo] The run is undone: switched_off\n"
    assert "Following without it" in undone.stderr and "test: undone (" in undone.stderr
    assert unknown.stderr.startswith("stepwell: There is no saga tset.")
    assert (undone.returncode, unknown.returncode) == (1, 1)
