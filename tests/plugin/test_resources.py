"""A resource that is a context manager is open while a worker runs, unless it is its owner's to open."""

import asyncio
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import MagicMock

import aiohttp
import asyncpg
import httpx
import psycopg
import pytest
from psycopg_pool import AsyncConnectionPool, ConnectionPool
from sqlalchemy import create_engine, text
from sqlalchemy.orm import Session
from temporalio import workflow
from temporalio.client import Client
from temporalio.worker import Worker

from stepwell import Attempt, Saga, SetupError, Stepwell, SyncTransaction, Transaction, effect, step
from stepwell.definitions.resource_ownership import can_be_managed
from stepwell.definitions.resources import find_resource
from stepwell.relay.consumer import consume
from stepwell.relay.inbox import Inbox
from stepwell.testing import eventually
from tests.apps import equipped
from tests.apps.equipped import LOG, Async, Link, Recording, Sync, UseLink, link
from tests.apps.wiring import harness_with, with_app
from tests.conftest import BIN, ROOT, command, servers_of
from tests.faults.http import http_server


@pytest.fixture(autouse=True)
def _empty_log():
    LOG.clear()


@pytest.fixture
def stepwell_app():
    return equipped.app


@pytest.fixture
def url():
    with http_server(lambda *_: (200, {}, b"pong")) as port:
        yield f"http://127.0.0.1:{port}"


class Gate:
    def __init__(self):
        self.reached, self.lifted = threading.Event(), threading.Event()

    def pass_with(self, opened):
        self.reached.set()
        assert self.lifted.wait(60)
        LOG.append(f"used {'closed' if opened.closed else 'open'}")


@effect
async def ping(attempt: Attempt) -> str:
    return (await attempt.resource(httpx.AsyncClient).get("/")).text


@step
async def count(tx: Transaction) -> int:
    async with tx.resource(AsyncConnectionPool).connection() as connection:
        return (await (await connection.execute("SELECT 1")).fetchone())[0]


@step(local=False)
def held_step(tx: SyncTransaction) -> None:
    tx.resource(Gate).pass_with(tx.resource(Link))


@effect
def held_effect(attempt: Attempt) -> None:
    attempt.resource(Gate).pass_with(attempt.resource(Link))


STEPS = {one.name: one for one in (ping, count, held_step, held_effect, equipped.use_link)}


@workflow.defn(sandboxed=False)
class Run:
    @workflow.run
    async def run(self, names: list[str]) -> list:
        async with Saga(names) as saga:
            return [await saga.run(STEPS[name]) for name in names]


async def given(harness, *resources):
    return await harness_with(harness, workflows=[Run], steps=list(STEPS.values()), resources=resources)


@asynccontextmanager
async def running(*resources):
    """Do with the resources what a worker does, and give a function that looks one up."""
    runtime = Stepwell("postgresql://unused", resources=resources).runtime
    async with runtime.open_resources():
        yield lambda kind: find_resource(runtime.registry.resources, kind)


async def test_resources_open_in_order_when_the_worker_starts_and_close_in_reverse(stepwell_client):
    harness = await given(stepwell_client, Async("a"), "settings", Sync("b"), link())
    assert LOG == []

    async with Worker(harness.client, task_queue=harness.app.task_queue, workflows=[Run]):
        assert await harness.run(Run.run, ["use_link"]) == [True]
        assert LOG == ["open a", "open b", "open link"]

    assert LOG[3:] == ["close link", "close b", "close a"]


async def test_a_new_http_client_and_a_new_pool_are_opened_and_closed(stepwell_client, url):
    http = httpx.AsyncClient(base_url=url, trust_env=False)
    pool = AsyncConnectionPool(stepwell_client.database.url, min_size=1, open=False)
    harness = await given(stepwell_client, http, pool)

    async with harness.worker():
        assert await asyncio.wait_for(harness.run(Run.run, ["ping", "count"]), 20) == ["pong", 1]

    assert (http.is_closed, pool.closed) == (True, True)


async def test_a_worker_can_be_started_again(stepwell_client, url):
    http = httpx.AsyncClient(base_url=url, trust_env=False)
    harness = await given(stepwell_client, http, Async("a"), link())

    for saga_id in ("first", "second"):
        async with harness.worker():
            assert await asyncio.wait_for(harness.run(Run.run, ["ping", "use_link"], id=saga_id), 20) == ["pong", True]
        assert http.is_closed

    assert LOG == ["open a", "open link", "close link", "close a"] * 2


async def test_workers_that_share_resources_keep_them_open_until_the_last_stops(stepwell_client):
    shared = link()
    first, other = await given(stepwell_client, shared), await given(stepwell_client, shared)
    elsewhere = [first.worker(task_queue="a"), other.worker(task_queue="b")]
    tasks = [asyncio.create_task(worker.run()) for worker in elsewhere]
    await eventually(lambda: all(worker.is_running for worker in elsewhere))

    async with first.worker() as last:
        await eventually(lambda: last.is_running)
        await asyncio.gather(*(worker.shutdown() for worker in elsewhere), *tasks)
        assert await asyncio.wait_for(first.run(Run.run, ["use_link"]), 20) == [True]

    assert LOG == ["open link", "close link"]


@pytest.mark.parametrize("name", ["held_step", "held_effect"])
async def test_a_call_that_outlives_its_activity_ends_before_the_resources_close(stepwell_client, name):
    gate = Gate()
    harness = await given(stepwell_client, gate, link())
    worker = harness.worker()
    task = asyncio.create_task(worker.run())
    await harness.start(Run.run, [name])
    await eventually(gate.reached.is_set, within=20)

    await worker.shutdown()
    await asyncio.wait([task], timeout=0.3)  # Long enough to close them, if it were not waiting.
    gate.lifted.set()
    await task

    assert LOG == ["open link", "used open", "close link"]


async def test_a_failure_to_open_stops_the_worker_and_closes_the_earlier_ones(stepwell_client):
    broken = Sync("b", fails="open")
    harness = await given(stepwell_client, Async("a"), broken, link())
    handle = await harness.start(Run.run, ["use_link"])

    with pytest.raises(SetupError, match="The resource Sync could not be opened: ConnectionError: b is unreachable"):
        async with harness.worker():
            await asyncio.wait_for(handle.result(), 20)
    assert LOG == ["open a", "close a"]

    broken.fails = None
    async with harness.worker():
        assert await handle.result() == [True]


async def test_a_failure_to_close_is_logged_and_the_others_still_close(caplog):
    broken = Async("b", fails="close")
    for _ in range(2):
        async with running(Sync("a"), broken, link()):
            pass

    assert LOG == ["open a", "open b", "open link", "close link", "close a"] * 2
    assert "The resource Async could not be closed: ConnectionError: b is unreachable" in caplog.text


async def test_a_cancel_while_one_opens_closes_the_earlier_ones():
    @asynccontextmanager
    async def stuck():
        LOG.append("stuck")
        yield await asyncio.Event().wait()

    task = asyncio.create_task(running(Sync("a"), stuck()).__aenter__())
    await eventually(lambda: "stuck" in LOG)
    task.cancel()
    await asyncio.wait([task])

    assert (task.cancelled(), LOG) == (True, ["open a", "stuck", "close a"])


async def test_an_object_of_both_kinds_is_entered_once_and_asynchronously():
    class Both(Async):
        def __enter__(self):
            raise TypeError("Use async with")

        def __exit__(self, *_):
            raise TypeError("Use async with")

    both = Both("both")
    async with running(both, both) as find:
        assert find(Both) is both

    assert LOG == ["open both", "close both"]


async def test_steps_get_what_was_entered_and_can_still_ask_for_the_manager():
    class Dialer(Sync):
        def __enter__(self):
            return Link("dialed")

    class Silent(Async):
        async def __aenter__(self):
            pass

    @contextmanager
    def rate():
        yield 1.5

    dialer, silent = Dialer("dialer"), Silent("silent")
    async with running(dialer, rate()) as find:
        assert (find(Link).name, find(Recording).name, find(Dialer), find(float)) == ("dialed", "dialed", dialer, 1.5)
    async with running(silent) as find:
        assert find(Silent) is silent


async def test_a_resource_is_exited_by_the_task_that_entered_it():
    @asynccontextmanager
    async def bound_to_a_task():
        entered_by = asyncio.current_task()
        yield
        LOG.append(asyncio.current_task() is entered_by)

    resource, first, second = bound_to_a_task(), AsyncExitStack(), AsyncExitStack()
    for stack in (first, second):
        await asyncio.create_task(stack.enter_async_context(running(resource)))
    for stack in (first, second):
        await asyncio.create_task(stack.aclose())

    assert LOG == [True]


async def test_resources_that_no_step_could_get_are_reported_at_the_start(caplog):
    async with running(link, Async) as find:
        assert "link is not opened, because it is not called: write link()" in caplog.text
        assert "write Async()" in caplog.text
        with pytest.raises(SetupError, match=r"has no Link.*write link\(\)"):
            find(Link)
    async with running(link("a"), link("b")):
        assert "2 resources of the type Link" in caplog.text


@pytest.mark.parametrize(
    "make",
    [
        lambda url: AsyncConnectionPool(url, min_size=1, open=False),
        lambda url: ConnectionPool(url, min_size=1, open=False),
        lambda url: asyncpg.create_pool(url, min_size=1),
        lambda _: aiohttp.ClientSession(),
    ],
    ids=["psycopg async", "psycopg", "asyncpg", "aiohttp"],
)
async def test_what_cannot_be_opened_twice_says_what_to_do(stepwell_database, make):
    resource = make(stepwell_database.url)
    async with running(resource) as find:
        assert find(type(resource)) is resource

    with pytest.raises(SetupError, match=r"closed when an earlier worker stopped.*@asynccontextmanager"):
        async with running(resource):
            pass


async def test_what_the_owner_has_opened_is_left_open(stepwell_client, url):
    async with (
        httpx.AsyncClient(base_url=url, trust_env=False) as http,
        AsyncConnectionPool(stepwell_client.database.url, min_size=1, open=False) as pool,
        Async("mine") as mine,
    ):
        harness = await given(stepwell_client, http, pool, mine)
        for saga_id in ("first", "second"):
            async with harness.worker():
                assert await harness.run(Run.run, ["ping", "count"], id=saga_id) == ["pong", 1]

        assert (http.is_closed, pool.closed, LOG) == (False, False, ["open mine"])


async def test_an_owners_block_on_one_object_does_not_keep_another_of_its_class_shut():
    new = Async("new")
    async with Async("mine") as mine, running(mine, new):
        assert LOG == ["open mine", "open new"]


async def test_an_owner_may_open_a_resource_in_other_ways(stepwell_database, url):
    flagged, used, entered = Async("flagged"), httpx.Client(base_url=url, trust_env=False), link("entered")
    flagged.is_open = True
    used.get("/")
    pool = await asyncpg.create_pool(stepwell_database.url, min_size=1)

    async with AsyncExitStack() as stack, entered, pool:
        stacked = await stack.enter_async_context(Async("stacked"))
        with Sync("with") as plain:
            async with running(flagged, used, entered, pool, stacked, plain, nullcontext(Link("lent"))) as find:
                assert find(Link).name == "lent"

            assert LOG == ["open entered", "open stacked", "open with"]
            assert (used.get("/").text, await pool.fetchval("SELECT 1")) == ("pong", 1)
    used.close()


async def test_locks_are_not_taken_and_mocks_are_not_entered():
    class OwnLock(Sync):
        def acquire(self): ...

        def release(self): ...

    locks = [threading.Lock(), asyncio.Lock(), asyncio.Semaphore()]
    mocks = [MagicMock(), MagicMock(spec=httpx.AsyncClient)]

    async with running(*locks, OwnLock("own"), *mocks) as find:
        assert not any(lock.locked() for lock in locks)
        assert find(httpx.AsyncClient) is mocks[1]

    assert (LOG, [mock.mock_calls for mock in mocks]) == ([], [[], []])


async def test_connections_files_and_executors_are_neither_committed_nor_closed(stepwell_database, tmp_path):
    engine = create_engine(stepwell_database.url.replace("postgresql", "postgresql+psycopg"))
    session, connection, raw = Session(engine), engine.connect(), psycopg.connect(stepwell_database.url)
    lite, file, threads = sqlite3.connect(":memory:"), (tmp_path / "file").open("w"), ThreadPoolExecutor()
    session.execute(text("SELECT 1"))
    lite.execute("BEGIN")

    async with running(session, connection, raw, lite, file, threads):
        pass

    assert (session.in_transaction(), lite.in_transaction) == (True, True)
    assert (connection.closed, raw.closed, file.closed, threads.submit(int).result()) == (False, False, False, 0)
    for resource in (session, connection, raw, lite, file):
        resource.close()
    engine.dispose()


async def test_a_wrapper_has_stepwell_close_what_it_would_leave_open(stepwell_database):
    pool = await asyncpg.create_pool(stepwell_database.url, min_size=1)

    class Closable:
        aclose = pool.close

    async with running(aclosing(Closable())):
        assert not pool.is_closing()

    assert pool.is_closing()


async def test_a_relay_opens_the_resources_for_its_handlers(stepwell_client):
    async with stepwell_client.worker():
        await asyncio.wait_for(stepwell_client.run(UseLink.run), 20)
    LOG.clear()

    async with stepwell_client.relay():
        await eventually(lambda: len(LOG) == 2)

    assert LOG == ["open link", "handled with an open link", "close link"]


async def test_a_relay_fails_to_start_without_its_resources_only_if_it_has_handlers(stepwell_client, monkeypatch):
    monkeypatch.setenv("LINK_FAILS", "open")

    with pytest.raises(SetupError, match=r"The resource link\(\) could not be opened"):
        async with stepwell_client.relay():
            pytest.fail("It started.")
    async with replace(stepwell_client, app=replace(equipped.app, handlers=[])).relay():
        assert LOG == []


async def test_a_consumer_opens_the_resources():
    class Quiet:
        async def receive(self):
            LOG.append("receive")
            await asyncio.Event().wait()

        async def close(self): ...

    task = asyncio.create_task(consume(Quiet(), Inbox(equipped.app.plugin("postgresql://unused").runtime)))
    await eventually(lambda: "receive" in LOG)
    task.cancel()
    await asyncio.wait([task])

    assert LOG == ["open link", "receive", "close link"]


def test_steps_without_a_worker_share_their_resources_until_the_test_ends(stepwell_database):
    pool = AsyncConnectionPool(stepwell_database.url, min_size=1, open=False)
    database = with_app(stepwell_database, steps=[count], resources=[Sync("a"), pool, Async("b"), link()])

    async def a_test():
        assert [await database.run(count), await database.run(count)] == [1, 1]
        await database.undo()

    with ThreadPoolExecutor() as thread:  # A new event loop here would replace that of the other tests.
        thread.submit(asyncio.run, a_test()).result()

    assert (LOG, pool.closed) == (["open a", "open b", "open link", "close link", "close b", "close a"], True)


@pytest.mark.slow
async def test_the_commands_that_run_steps_or_handlers_open_the_resources(stepwell_client, background, tmp_path):
    log = tmp_path / "resources"
    environment = servers_of(stepwell_client) | {"RESOURCE_LOG": str(log)}
    handle = await stepwell_client.start(UseLink.run)

    async def run(word, until):
        log.write_text("")
        process = background(BIN / "stepwell", word, "--app", "tests.apps.equipped:app", cwd=ROOT, **environment)
        await asyncio.wait_for(until(), 60)
        process.send_signal(signal.SIGTERM)
        await eventually(lambda: process.poll() is not None)
        assert process.returncode == 0, process.log.read_text()
        return log.read_text().splitlines()

    assert await run("worker", handle.result) == ["open owned", "open link", "close link"]
    handled = await run("relay", lambda: eventually(lambda: "handled" in log.read_text()))
    assert handled == ["open owned", "open link", "handled with an open link", "close link"]


@pytest.mark.slow
async def test_the_worker_command_says_in_a_sentence_which_resource_failed(stepwell_client):
    words = ["stepwell", "worker", "--app", "tests.apps.equipped:app"]
    done = await command(*words, cwd=ROOT, timeout=30, LINK_FAILS="open", **servers_of(stepwell_client))

    assert done.returncode == 1
    assert "The resource link() could not be opened: ConnectionError: link is unreachable." in done.stderr
    assert "Traceback" not in done.stderr and "Serving" not in done.stderr


@pytest.mark.slow
async def test_each_worker_of_a_crash_test_opens_the_resources(crash_test):
    def check(_database, outcome):
        assert outcome.result is True

    assert len(await crash_test(equipped.app, UseLink.run, check=check, refusals=False, sample=1, timeout=30)) == 2


async def test_a_worker_stops_when_a_task_of_its_resource_fails(stepwell_client, caplog):
    is_due = asyncio.Event()

    async def refresh():
        await is_due.wait()
        raise RuntimeError("the token was revoked")

    @asynccontextmanager
    async def token():
        async with asyncio.TaskGroup() as group:
            group.create_task(refresh())
            yield "token"

    app = replace(stepwell_client.app, resources=[token()])
    client = Client(**stepwell_client.client.config() | {"plugins": [app.plugin(stepwell_client.database.url)]})
    worker = app.worker(client)
    running = asyncio.create_task(worker.run())
    await eventually(lambda: worker.is_running)
    is_due.set()

    with pytest.raises(SetupError, match=r"token\(\) failed while it was open"):
        await running
    assert "the token was revoked" in caplog.text


def test_a_client_that_acquires_and_releases_by_name_is_no_lock():
    class Limiter(nullcontext):
        def acquire(self, name): ...
        def release(self, name=None): ...

    assert can_be_managed(Limiter())
