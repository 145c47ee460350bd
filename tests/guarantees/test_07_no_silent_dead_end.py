"""Outages are retried until they pass. What cannot succeed fails at once and names the cause."""

import asyncio
import signal
from datetime import timedelta

import pytest
from opentelemetry import metrics
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from temporalio.client import Client

from stepwell.store.migrate import migrate
from stepwell.testing import Database, Harness, eventually
from stepwell.testing.servers import running_temporal
from tests.apps.ledger import add, create_tables, gate, lines, switch
from tests.conftest import failure_of
from tests.faults.postgres import PGBOUNCER, by_way_of, crash, pgbouncer, port_of
from tests.faults.proxy import Proxy
from tests.faults.temporal import events_of, paused, retrying, worker_of

UNDONE = ["+a", "+b", "-b", "-a"]


@pytest.mark.parametrize("during", ["+b", "-b"])
async def test_a_postgres_crash_in_mid_transaction_is_outlasted(stage, stepwell_postgres, during):
    with gate(stage.database, during) as held:
        handle = await stage.start("Play", ["add a", "slow b", "refuse"])
        await eventually(held)
        await crash(stepwell_postgres.postgres)

    assert (await failure_of(handle)).type == "Refused"
    assert (lines(stage.database), stage.database.status("test")) == (UNDONE, "undone")


async def test_pooled_connections_that_died_while_idle_cost_no_retry_in_temporal(stage):
    await stage.run("Play", [["add a", "add b", "add c"]], id="fills the pool")
    others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    assert stage.database.value(f"SELECT count(pg_terminate_backend(pid, 5000)) {others}")

    handle = await stage.start("Play", ["slow d"])

    assert await handle.result() == ["D"]
    [started] = await events_of(handle, "ACTIVITY_TASK_STARTED")
    assert started.activity_task_started_event_attributes.attempt == 1


@pytest.mark.parametrize("rest", [["add b", "refuse"], ["refuse"]], ids=["in a step", "in the undoing"])
async def test_a_cut_to_postgres_is_retried_in_plain_sight_until_it_passes(empty_stage, rest):
    database = empty_stage.database
    with Proxy(port_of(database.url)) as proxy:
        async with worker_of(empty_stage, database=by_way_of(database.url, proxy.port)):
            handle = await empty_stage.start("Play", ["add a", "pause", *rest])
            await paused(handle)
            proxy.cut()
            await handle.signal("go")
            assert "connection" in await retrying(handle, attempts=3)
            proxy.restore()

            assert (await failure_of(handle)).type == "Refused"
    assert lines(database) == (UNDONE if "add b" in rest else ["+a", "-a"])
    assert "SagaNeedsAttention.v1" not in database.events()


@pytest.mark.slow
async def test_a_network_that_goes_silent_is_outlasted(empty_stage):
    database = empty_stage.database
    with Proxy(port_of(database.url)) as proxy:
        async with worker_of(empty_stage, database=by_way_of(database.url, proxy.port)):
            with gate(database, "+b") as held:
                handle = await empty_stage.start("Play", ["add a", "add b", "refuse"])
                await eventually(held)
                proxy.go_silent()
            await retrying(handle)
            proxy.restore()

            assert (await failure_of(handle)).type == "Refused"
    assert lines(database) == UNDONE


async def test_a_cut_to_temporal_is_outlasted(empty_stage, stepwell_temporal):
    with Proxy(int(stepwell_temporal.rpartition(":")[2])) as proxy:
        async with worker_of(empty_stage, address=f"127.0.0.1:{proxy.port}"):
            with gate(empty_stage.database, "+b") as held:
                handle = await empty_stage.start("Play", ["add a", "slow b", "refuse"])
                await eventually(held)
                proxy.cut()
            await eventually(lambda: lines(empty_stage.database) == ["+a", "+b"] and proxy.turned_away > 2)
            proxy.restore()

            assert (await failure_of(handle)).type == "Refused"
    assert lines(empty_stage.database) == UNDONE


async def test_a_restart_of_the_temporal_server_is_outlasted(database):
    with running_temporal() as temporal:
        client = await Client.connect(temporal.address, plugins=[database.app.plugin(database.url)])
        stage = Harness(database.app, database, client)
        async with stage.worker():
            with gate(database, "+b") as held:
                handle = await stage.start("Play", ["add a", "slow b", "refuse"])
                await eventually(held)
                temporal.process.stop(signal.SIGKILL)
            await eventually(lambda: lines(database) == ["+a", "+b"])
            temporal.start()

            assert (await failure_of(handle)).type == "Refused"
    assert lines(database) == UNDONE


@pytest.mark.skipif(not PGBOUNCER, reason="PgBouncer is not installed")
async def test_all_of_it_works_behind_pgbouncer_in_transaction_mode(empty_stage, stepwell_postgres):
    direct = Database(stepwell_postgres.postgres.url(stepwell_postgres.create()), empty_stage.app)
    with pgbouncer(direct.url) as url:
        await asyncio.to_thread(migrate, url)
        create_tables(direct)
        async with worker_of(empty_stage, database=url):
            script = ["add a", "ask x", "add b", "refuse"]
            runs = [empty_stage.run("Play", script, id=f"p{n}", start_signal="approve") for n in range(12)]
            failures = await asyncio.gather(*map(failure_of, runs))
        settings = {Database(url, direct.app).value("SHOW statement_timeout") for _ in range(8)}

    assert {failure.type for failure in failures} == {"Refused"}
    assert sorted(lines(direct)) == sorted(UNDONE * 12)
    assert (direct.sql("SELECT * FROM stepwell.failures"), settings) == ([], {"0"})


async def test_a_constraint_fails_the_step_at_once_and_names_itself(stage):
    switch(stage.database, "+b", "constraint")

    failure = await failure_of(stage.run("Play", ["add a", "add b"]))

    assert failure.message.startswith('Step add failed: null value in column "line" of relation "ledger"')
    assert (lines(stage.database), stage.database.sql("SELECT * FROM stepwell.failures")) == (["+a", "-a"], [])


async def test_an_oversized_result_fails_at_once_and_results_under_the_limit_add_up(stage):
    assert await stage.run("Play", ["echo 1000000"] * 6, id="large") == [1_000_000] * 6

    failure = await failure_of(stage.run("Play", ["add a", "echo 3000000"]))

    assert "Its result cannot be stored: it is 3,000,002 bytes as JSON, and the limit is 1,048,576" in failure.message
    assert lines(stage.database) == ["+a", "-a"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "action", "words"),
    [(["add a", "add b"], "bug", "KeyError: '+b'"), (["add a", "seal", "add b"], "constraint", "null value")],
    ids=["a bug", "a failure after the point of no return"],
)
async def test_a_step_that_keeps_failing_is_put_to_a_person_and_goes_on_once_fixed(stage, script, action, words):
    database = stage.database
    switch(database, "+b", action)
    handle = await stage.start("Play", script)

    await eventually(lambda: database.status("test") == "needs_attention")
    assert words in await retrying(handle)
    switch(database, "+b", None)

    assert (await handle.result())[-1] == "B"
    assert (lines(database)[-1], database.status("test")) == ("+b", "completed")
    assert database.events().count("SagaNeedsAttention.v1") == 1


@pytest.fixture(scope="session")
def attention_count():
    reader = InMemoryMetricReader()
    metrics.set_meter_provider(MeterProvider(metric_readers=[reader]))

    def count():
        data = reader.get_metrics_data()
        found = [m for r in (data.resource_metrics if data else ()) for s in r.scope_metrics for m in s.metrics]
        return sum(point.value for m in found if m.name == "saga_attention_total" for point in m.data.data_points)

    return count


@pytest.mark.parametrize("action", ["constraint", "refuse", "bug"])
async def test_an_undo_that_fails_for_good_stops_no_other_and_asks_for_attention(stage, action, attention_count):
    database, script, counted = stage.database, ["add a", "add b", "add c", "refuse"], attention_count()
    switch(database, "-b", action)

    failure = await failure_of(stage.run("Play", script))

    assert (failure.type, "undo:add#2" in failure.message) == ("NeedsAttention", True)
    assert (lines(database), database.status("test")) == (["+a", "+b", "+c", "-c", "-a"], "needs_attention")
    assert (database.events().count("SagaNeedsAttention.v1"), attention_count() - counted) == (1, 1)

    switch(database, "-b", None)
    assert (await failure_of(stage.run("Play", script))).type == "Refused"
    assert (lines(database)[5:], database.status("test")) == (["-b"], "undone")


async def test_an_undo_that_waits_for_a_lock_asks_for_attention_and_is_never_given_up(empty_stage, monkeypatch):
    database = empty_stage.database
    monkeypatch.setattr("stepwell.execution.attention.FAILURES_BEFORE_ATTENTION", 1)
    monkeypatch.setattr(add, "timeout", timedelta(seconds=3))
    monkeypatch.setattr(add, "local", False)
    async with empty_stage.worker():
        with gate(database, "-a"):
            handle = await empty_stage.start("Play", ["add a", "refuse"])
            assert "lock timeout" in await retrying(handle)
            assert database.status("test") == "needs_attention"

        assert (await failure_of(handle)).type == "Refused"
    assert (lines(database), database.status("test")) == (["+a", "-a"], "undone")


async def test_a_statement_that_the_driver_cannot_send_is_not_taken_for_an_outage(database):
    switch(database, "+a", "unsendable")

    with pytest.raises(Exception, match="number of parameters"):
        await database.run(add, "a")
    assert database.value("SELECT count FROM stepwell.failures") == 1
