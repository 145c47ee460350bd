"""Pruning, the sweep, an audit and a rotation leave the event loop, the connections and the CPU to orders."""

import asyncio
import itertools
import threading
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

import psycopg
import pytest
from sqlalchemy.ext.asyncio import create_async_engine
from temporalio import workflow
from temporalio.client import Client

from stepwell import Operations
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.ops import audit, retention, stranded
from stepwell.ops.messages import PruneRequest, SweepRequest
from stepwell.ops.operations import runtime_of
from stepwell.payloads.packing import Vault
from stepwell.protocol.messages import SagaRef
from stepwell.store.connection import StoreConnection
from stepwell.store.database import connection_parameters
from stepwell.store.journal import Entry
from stepwell.testing import eventually
from tests.apps.configured import new_key
from tests.apps.play import app
from tests.conftest import servers_of
from tests.faults.temporal import events_of, paused

NEW_KEY, OLD_KEY = new_key(), new_key()
COMMITS, BACKLOG = 130, 260


@pytest.fixture
def stepwell_app(monkeypatch, tmp_path):
    monkeypatch.setenv("STEPWELL_STORAGE", str(tmp_path / "objects"))
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", f"{NEW_KEY},{OLD_KEY}")
    return app


def database_of(stage):
    return runtime_of(stage.client).database


async def long_saga(stage):
    def commit_all(connection):
        caller = CallingWorkflow(runtime_of(stage.client), "long", "Play", "run")
        for number in range(1, COMMITS + 1):
            commit = SagaCommit(connection, caller, SagaRef(opening="input"), f"add#{number}")
            commit.saga_row.status = "completed" if number == COMMITS else "running"
            commit.finish(Entry("step", "add", result=f'é"\\{number}'))

    await database_of(stage).run(commit_all)


def add_sagas(stage, count, status, attention="{}", prefix="saga"):
    """All of one age, so that only their ids order them."""
    stage.database.sql(
        "INSERT INTO stepwell.sagas (id, workflow_type, status, attention, created_at)"
        " SELECT %s::text || n, 'Play', %s, %s, now() FROM generate_series(1, %s) AS n",
        *(prefix, status, attention, count),
    )


async def pruning(stage):
    await long_saga(stage)
    return partial(Operations(stage.client).prune, timedelta(0)), lambda count: count >= 1


async def auditing(stage):
    await long_saga(stage)
    job = partial(Operations(stage.client).audit, "long")
    return job, lambda found: (found.problem, found.seal.seq) == (None, COMMITS)


async def sweeping(stage):
    add_sagas(stage, BACKLOG, "undone", '{"undo": "It failed."}', "marked")
    add_sagas(stage, 1, "running", prefix="stranded")
    return partial(Operations(stage.client).sweep, "play"), lambda count: count == BACKLOG + 1


async def rotating(stage):
    vault = Vault([OLD_KEY])
    with psycopg.connect(stage.database.url) as connection:
        rows = [(key.id, str(key.id), key.master, key.wrapped) for key in (vault.new_key() for _ in range(BACKLOG))]
        connection.cursor().executemany("INSERT INTO stepwell.keys VALUES (%s, %s, %s, %s)", rows)
    return partial(retention.rotate, database_of(stage)), lambda count: count == BACKLOG


# Each job, a part of the statement by which it reads in bulk, and a lock that holds it midway and that no order needs.
JOBS = {
    "prune": (pruning, "saga_rows", "SELECT FROM stepwell.journal WHERE saga_id = 'long' FOR UPDATE"),
    "audit": (auditing, "saga_rows", "LOCK checkpoint_writes"),
    "sweep": (sweeping, "saga_summaries", "SELECT FROM stepwell.sagas WHERE id = 'stranded1' FOR UPDATE"),
    "rotate": (rotating, "master <>", "SELECT FROM stepwell.keys ORDER BY id DESC LIMIT 1 FOR UPDATE"),
}


@asynccontextmanager
async def with_one_connection(stage, driver):
    """The stage, with a worker whose only engine is async and has a pool of one."""
    given = connection_parameters(stage.database.url)
    arguments = {name: given[name] for name in ("host", "user", "password") if name in given}
    engine = create_async_engine(
        f"postgresql+{driver}:///{given['dbname']}",
        connect_args=arguments | {"port": int(given.get("port", 5432))},
        pool_size=1,
        max_overflow=0,
    )
    address = servers_of(stage)["TEMPORAL_ADDRESS"]
    client = await Client.connect(address, namespace=stage.client.namespace, plugins=[app.plugin(engine)])
    try:
        async with (stage := replace(stage, client=client)).worker():
            yield stage, engine.pool
    finally:
        await engine.dispose()


def blocked_by(stage, connection):
    query = "SELECT count(*) FROM pg_stat_activity WHERE %s = ANY(pg_blocking_pids(pid))"
    return stage.database.value(query, connection.info.backend_pid)


@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
@pytest.mark.parametrize("name", JOBS)
async def test_an_order_completes_on_a_pool_of_one_while_maintenance_is_held_midway(empty_stage, name, driver):
    prepare, _, lock = JOBS[name]
    async with with_one_connection(empty_stage, driver) as (stage, pool):
        job, is_right = await prepare(stage)
        with psycopg.connect(stage.database.url) as holder:
            holder.execute(lock)
            running = asyncio.create_task(job())
            await eventually(lambda: blocked_by(stage, holder))

            # The worker may still be starting up. Maintenance is blocked, so it would never give a connection back.
            await eventually(lambda: pool.checkedout() == 0)
            assert await stage.run("Play", ["add a", "slow b"]) == ["A", "B"]
            assert not running.done()
        assert is_right(await running)


@pytest.mark.parametrize("name", JOBS)
async def test_maintenance_reads_small_batches_off_the_loops_thread(stage, name, monkeypatch):
    prepare, bulk, _ = JOBS[name]
    job, is_right = await prepare(stage)
    execute, reads = StoreConnection.exec_driver_sql, []

    def spy(connection, statement, *args):
        result = execute(connection, statement, *args)
        if bulk in statement or "to_json(t)" in statement:
            reads.append((threading.current_thread(), result.rowcount))
        return result

    monkeypatch.setattr(StoreConnection, "exec_driver_sql", spy)

    assert is_right(await job())
    threads, sizes = zip(*reads, strict=True)
    assert (threading.current_thread() in threads, max(sizes) <= 250 < sum(sizes)) == (False, True)


@pytest.fixture
def pauses(monkeypatch):
    """Make all work seem to take 10 ms of CPU. Return the pauses that are then requested."""
    asked, clock = [], itertools.count(0, 0.01)
    monkeypatch.setattr("stepwell.timing.throttle.time", SimpleNamespace(thread_time=clock.__next__))
    monkeypatch.setattr("stepwell.timing.throttle.sleep", asked.append)
    return asked


@pytest.mark.parametrize("name", JOBS)
async def test_maintenance_can_pause_at_every_row_and_an_order_never_does(stage, name, pauses):
    job, is_right = await JOBS[name][0](stage)

    assert is_right(await job())
    assert len(pauses) >= BACKLOG
    pauses.clear()
    await stage.run("Play", ["add a"])
    assert pauses == []


async def test_an_archive_is_parsed_and_audited_with_pauses_and_holds_the_same_history(stage, pauses):
    operations = Operations(stage.client)
    job, is_right = await auditing(stage)
    story = await operations.story("long")
    await operations.prune(timedelta(0))
    pauses.clear()

    assert is_right(await job())
    assert len(pauses) >= 3 * COMMITS  # each journal row, each checkpoint, and each link of the chain
    assert await operations.story("long") == story


async def test_a_cancelled_prune_stops_at_its_next_row(stage, monkeypatch):
    job, _ = await pruning(stage)
    is_midway, release, count = threading.Event(), threading.Event(), itertools.count()
    monkeypatch.setattr("stepwell.timing.throttle.time", SimpleNamespace(thread_time=itertools.count().__next__))
    monkeypatch.setattr(
        "stepwell.timing.throttle.sleep", lambda _: next(count) == 50 and (is_midway.set(), release.wait())
    )
    running = asyncio.create_task(job())
    await eventually(is_midway.is_set)

    running.cancel()
    await asyncio.wait([running])
    release.set()

    assert stage.database.sql("SELECT archive FROM stepwell.sagas FOR UPDATE") == [(None,)]


async def test_any_number_of_audits_share_two_connections(empty_stage):
    stage = empty_stage
    add_sagas(stage, 1, "completed")
    backends = set()

    def note_backend(connection, saga_id):
        backends.add(connection.exec_driver_sql("SELECT pg_backend_pid()").scalar())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(audit, "audit", note_backend)
        await asyncio.gather(*(audit.audit_in_background(database_of(stage), "saga1") for _ in range(30)))

    assert len(backends) == 2
    left = "SELECT count(*) FROM pg_stat_activity WHERE pid = ANY(%s)"
    await eventually(lambda: not stage.database.value(left, list(backends)))


async def test_a_full_page_asks_temporal_only_about_workflows_that_it_does_not_list_as_running(stage, monkeypatch):
    odd = "it's \\ é"
    for saga_id in ("waits", odd):
        await paused(await stage.start("Play", ["add a", "pause"], id=saga_id))
    add_sagas(stage, BACKLOG, "running")

    async def both_are_listed():
        return (await stage.client.count_workflows("ExecutionStatus = 'Running'")).count == 2

    await eventually(both_are_listed)
    stage.database.sql("UPDATE stepwell.sagas SET created_at = now() WHERE id NOT LIKE 'saga%'")
    status_of, asked = stranded.workflow_status, []
    monkeypatch.setattr(stranded, "workflow_status", lambda client, name: asked.append(name) or status_of(client, name))

    found = await Operations(stage.client).needing_attention()

    assert sorted(saga.id for saga in found) == sorted(f"saga{number}" for number in range(1, BACKLOG + 1))
    assert "waits" not in asked


async def test_an_order_gets_the_only_slot_before_a_pruning_has_finished(empty_stage, monkeypatch):
    stage = empty_stage
    monkeypatch.setattr("stepwell.ops.maintenance._PRUNED_IN_A_BATCH", 1)
    add_sagas(stage, 9, "completed")
    stage.database.sql("INSERT INTO stepwell.failures SELECT id, 'add#1', 1, '' FROM stepwell.sagas")
    with psycopg.connect(stage.database.url) as first, psycopg.connect(stage.database.url) as last:
        first.execute("SELECT FROM stepwell.failures WHERE saga_id = 'saga1' FOR UPDATE")
        last.execute("SELECT FROM stepwell.failures WHERE saga_id = 'saga9' FOR UPDATE")
        async with stage.worker(max_concurrent_activities=1):
            prune = await stage.start("StepwellPrune", PruneRequest(0), id="prune")
            await eventually(lambda: blocked_by(stage, first))
            order = await stage.start("Play", ["slow a", "pause"])
            await eventually(lambda: events_of(order, "ACTIVITY_TASK_SCHEDULED"))
            first.rollback()

            await eventually(lambda: blocked_by(stage, last))
            assert stage.database.journal("test") == ["add_slowly#1"]
            last.rollback()
            assert await prune.result() == 9


async def test_a_sweep_in_batches_carries_its_count_and_its_recoveries_into_a_new_run(stage, monkeypatch):
    monkeypatch.setattr(stranded, "_PAGE_SIZE", 2)
    monkeypatch.setattr(workflow.Info, "is_continue_as_new_suggested", lambda _: True)
    add_sagas(stage, 5, "running")
    stage.database.sql("INSERT INTO stepwell.starts (saga_id, task_queue) SELECT id, 'nobody' FROM stepwell.sagas")

    sweep = await stage.start("StepwellSweep", SweepRequest(recover=True), id="sweep")

    assert await sweep.result() == 5
    assert (await sweep.describe()).run_id != sweep.first_execution_run_id
    assert len(await events_of(sweep, "CHILD_WORKFLOW_EXECUTION_STARTED")) == 5
