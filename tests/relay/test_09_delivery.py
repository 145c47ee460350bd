"""Events are delivered at least once, and in order for each key."""

import asyncio
import json
import os
import random
import signal
import time
from datetime import timedelta
from itertools import pairwise
from uuid import uuid4

import psycopg
import pytest

from stepwell.relay import Route, Unavailable, Undeliverable
from stepwell.relay.engine import prune
from stepwell.store import lanes
from stepwell.store.database import Database, sync_engine
from stepwell.testing import eventually
from tests.apps.counting import INSERT, Recorder, by_key, emit_numbers, in_order, is_drained
from tests.conftest import ROOT, command, servers_of
from tests.faults import brokers


@pytest.fixture
def service(stepwell_client):
    return stepwell_client


@pytest.fixture
def database(stepwell_database):
    return stepwell_database


async def drained(database):
    await eventually(lambda: is_drained(database), what="every event is delivered, and nothing stays claimed")


def dead_letters(database):
    return database.value("SELECT count(*) FROM stepwell.lanes WHERE due_at = 'infinity'")


async def test_each_keys_events_stay_in_order_with_three_relays_and_batches_that_fail_in_part(service, database):
    rng = random.Random(1)

    async def flaky(_message):
        await asyncio.sleep(rng.random() / 1000)
        if rng.random() < 0.005:
            raise ConnectionError
        return Unavailable("busy") if rng.random() < 0.05 else None

    sink = Recorder(flaky, batch_size=3, concurrency=2)
    async with service.relay(Route(sink)), service.relay(Route(sink)), service.relay(Route(sink)):
        for start in range(0, 600, 50):
            emit_numbers(database, start + 50, start=start, keys=20)
            await eventually(lambda start=start: len(sink.messages) >= start - 100)
        await drained(database)

    assert sink.first_deliveries == in_order(600, keys=20)


async def test_a_slow_key_and_a_dead_sink_hold_up_nothing_else(service, database):
    release = asyncio.Event()

    async def slow_for_one(message):
        if message.key == "k0":
            await release.wait()

    async def dead(_message):
        raise ConnectionError

    sink, other = Recorder(slow_for_one), Recorder(dead)
    async with service.relay(Route(sink, name="slow"), Route(other, name="dead")):
        emit_numbers(database, 300, keys=5)
        await eventually(lambda: len(sink.messages) == 240)
        assert "k0" not in sink.first_deliveries
        release.set()
        other.misbehave = None
        await drained(database)

    assert sink.first_deliveries == other.first_deliveries == in_order(300, keys=5)


async def test_a_send_that_outlasts_the_lease_keeps_its_claim(service, database, monkeypatch):
    monkeypatch.setattr("stepwell.relay.engine.LEASE", timedelta(seconds=2))
    release, calls = asyncio.Event(), []

    async def slow(message):
        calls.append(message.id)
        await release.wait()

    async with service.relay(Route(Recorder(slow))), service.relay(Route(Recorder(slow))):
        emit_numbers(database, 1)
        await eventually(lambda: calls)
        first_lease = database.value("SELECT due_at FROM stepwell.lanes")
        await eventually(lambda: database.value("SELECT now() > %s + interval '1 s'", first_lease))
        release.set()
        await drained(database)

    assert len(calls) == 1


async def test_a_late_commit_is_not_skipped_and_an_open_transaction_stalls_nothing(service, database):
    sink = Recorder()
    with psycopg.connect(database.url) as late, psycopg.connect(database.url) as unrelated:
        unrelated.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()")
        late.execute(INSERT, ["late", 1, "late", 1, 0, 1])
        async with service.relay(Route(sink)):
            emit_numbers(database, 10)
            await eventually(lambda: sink.first_deliveries == in_order(10))
            late.commit()
            await eventually(lambda: "late0" in sink.first_deliveries)

    assert database.value("SELECT aggregateid FROM stepwell.outbox ORDER BY position") == "late0"


@pytest.mark.slow
@pytest.mark.parametrize("stop_signal", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
async def test_another_relay_takes_over_from_one_that_published_and_never_marked(service, database, fork, stop_signal):
    received, victim = [], []

    def signal_on_receipt(body):
        received.append(json.loads(body)["data"])
        if len(received) == 3:
            os.kill(victim[0].pid, stop_signal)
        return (200,)

    with brokers.webhook(signal_on_receipt) as broker:
        words = ["relay", "--app", "tests.apps.counting:bare", "--sink", broker.url]
        victim.append(fork(*words, **servers_of(service)))
        emit_numbers(database, 10)
        await eventually(lambda: len(received) >= 3)
        successor = fork(*words, **servers_of(service))
        await drained(database)
        if stop_signal is signal.SIGSTOP:
            successor.kill()
            os.kill(victim[0].pid, signal.SIGCONT)
        emit_numbers(database, 20, start=10)
        await drained(database)

    assert len(received) > 20
    assert by_key(dict.fromkeys((data["key"], data["number"]) for data in received)) == in_order(20)


async def test_an_outage_is_waited_out_with_backoff_and_makes_no_dead_letters(service, database):
    times = []

    async def down_at_first(_message):
        times.append(time.monotonic())
        if len(times) <= 4:
            raise ConnectionError

    sink = Recorder(down_at_first)
    async with service.relay(Route(sink)) as relay:
        relay.tries = 1
        emit_numbers(database, 3)
        await drained(database)

    assert sink.first_deliveries == in_order(3)
    assert all(later - earlier >= 0.1 * 2**n for n, (earlier, later) in enumerate(pairwise(times[:5])))


async def test_every_relay_honours_retry_after_for_every_key(service, database):
    times = []

    def busy_once(_body):
        times.append(time.monotonic())
        return (429, {"retry-after": 2}) if len(times) == 1 else (204,)

    with brokers.webhook(busy_once) as broker:
        async with service.relay(Route(broker.url)), service.relay(Route(broker.url)):
            emit_numbers(database, 1)
            await eventually(lambda: database.value("SELECT error FROM stepwell.sinks"))
            emit_numbers(database, 3, keys=3, prefix="other")
            await drained(database)

    assert (len(times), times[1] - times[0] >= 2) == (5, True)


@pytest.mark.slow
@pytest.mark.parametrize("remedy", ["retry", "drop"])
async def test_a_dead_letter_holds_its_key_until_a_person_retries_or_drops_it(service, database, remedy):
    async def outbox(*words):
        return await command("stepwell", "outbox", *words, **servers_of(service))

    async def poison(message):
        if message.data["number"] == 2:
            raise Undeliverable("too odd")

    sink = Recorder(poison, batch_size=10)
    async with service.relay(Route(sink)) as relay:
        relay.tries = 3
        emit_numbers(database, 8, keys=2)
        await eventually(lambda: dead_letters(database))
        assert sink.first_deliveries == {"k0": [0], "k1": [1, 3, 5, 7]}
        assert database.value("SELECT rejections FROM stepwell.lanes") == 3

        [letter] = json.loads((await outbox("dead", "--json")).stdout)
        assert (letter["key"], letter["held_behind"], letter["error"].endswith("too odd")) == ("k0", 2, True)
        if remedy == "retry":
            sink.misbehave = None
            late = await outbox("--max-lag", "0.001")
            assert (late.returncode, late.stdout.splitlines()[2].split()[:2]) == (1, ["Recorder", "3"])
        assert (await outbox(remedy, "--all" if remedy == "retry" else letter["id"])).returncode == 0
        await drained(database)

    assert sink.first_deliveries["k0"] == ([0, 2, 4, 6] if remedy == "retry" else [0, 4, 6])


async def test_routes_choose_by_type_and_a_relay_keeps_events_for_sinks_that_it_does_not_serve(service, database):
    counts, others = Recorder(), Recorder()
    for_others = Route(others, "Other_*", name="others")
    async with service.relay(for_others):
        pass
    for kind in ("Other_thing.v2", "OtherXthing.v1"):
        query = "INSERT INTO stepwell.outbox (aggregatetype, aggregateid, type, payload) VALUES ('a b', %s, %s, '7')"
        database.sql(query, os.urandom(5000).hex(), kind)
    emit_numbers(database, 2)

    async with service.relay(Route(counts, "Counted")):
        await eventually(lambda: len(counts.messages) == 2)
    async with service.relay(for_others):
        await drained(database)

    assert [(message.type, message.source) for message in others.messages] == [("Other_thing.v2", "/stepwell/a%20b")]


def test_no_statement_of_stepwells_notifies():
    sources = [path.read_text() for path in (ROOT / "stepwell" / "store").rglob("*") if path.suffix in (".py", ".sql")]

    assert any("INSERT INTO stepwell.outbox" in source for source in sources)
    assert not any("notify" in source.lower() for source in sources)


@pytest.mark.parametrize("delivered", [50_000, pytest.param(1_000_000, marks=pytest.mark.soak)])
def test_with_many_delivered_rows_the_relays_queries_stay_on_indexes(database, delivered):
    database.sql("INSERT INTO stepwell.without_relay DEFAULT VALUES")
    emit_numbers(database, delivered, keys=1000)
    database.sql("DELETE FROM stepwell.without_relay; ANALYZE")
    engine = sync_engine(database.url)
    with engine.connect() as connection:
        lanes.register(connection, {"live": ["*"], "dead": ["*"]})
        emit_numbers(database, 4000, keys=400)
        lanes.route(connection), lanes.route(connection)
    engine.dispose()
    emit_numbers(database, 10, keys=10)

    # Postgres counts what this transaction's plans read, those inside functions too.
    with engine.begin() as connection:
        assert sorted(lanes.route(connection)) == ["dead", "live"]
        claims = lanes.claim(connection, "live", uuid4(), 10, timedelta(seconds=4))
        rows = lanes.read(connection, "live", claims, 5)
        done = by_key((row.lane, row.position) for row in rows)
        lanes.settle(connection, "live", [lanes.LaneResult(lane.lane, lane.claim, done[lane.lane]) for lane in claims])
        lanes.prune(connection, timedelta(days=7), 0, batch=100)
        read = connection.exec_driver_sql(
            "SELECT relname, seq_tup_read + coalesce(idx_tup_fetch, 0), seq_scan FROM pg_stat_xact_user_tables"
            " WHERE relname IN ('outbox', 'deliveries', 'lanes')"
        ).all()
    engine.dispose()

    assert len(rows) == 50
    assert all(count < 400 and scans == 0 for _, count, scans in read), read


async def test_old_delivered_events_are_pruned_and_undelivered_ones_never(service, database):
    async def stuck(message):
        return Unavailable("no") if message.key == "stuck0" else None

    async with service.relay(Route(Recorder(stuck, batch_size=100, atomic=True))):
        emit_numbers(database, 2, prefix="stuck")
        emit_numbers(database, 2500, keys=50)
        await eventually(
            lambda: database.value("SELECT count(*) FROM stepwell.deliveries") == 2 and not unrouted(database)
        )
    emit_numbers(database, 1, prefix="unrouted")
    database.sql("UPDATE stepwell.outbox SET created_at = now() - interval '8 days'")
    database.sql("UPDATE stepwell.outbox SET created_at = now() - interval '6 days' WHERE position = 2502")
    store = Database(database.url)

    assert await prune(store, timedelta(days=7)) == 2499
    await store.close()
    left = database.sql("SELECT aggregateid FROM stepwell.outbox ORDER BY position")
    assert left == [("stuck0",), ("stuck0",), ("k49",), ("unrouted0",)]


def unrouted(database):
    return database.value("SELECT count(*) FROM stepwell.unrouted")


@pytest.mark.slow
async def test_with_relaying_off_no_backlog_piles_up_and_a_sink_can_be_forgotten(service, database):
    async def outbox(*words):
        return await command("stepwell", "outbox", *words, **servers_of(service))

    async def dead(_message):
        raise ConnectionError

    async with service.relay(Route(Recorder(dead))):
        emit_numbers(database, 2)
        await eventually(lambda: not unrouted(database))
    emit_numbers(database, 1)

    assert "Add --yes" in (await outbox("forget", "Recorder")).stderr
    assert "2 events" in (await outbox("forget", "Recorder", "--yes")).stdout
    await outbox("relaying", "off", "--discard")
    emit_numbers(database, 5)

    assert is_drained(database)
    assert (await outbox("--max-lag", "0")).returncode == 0
    assert "Pruned 8 events" in (await outbox("prune", "--keep-days", "0")).stdout


@pytest.mark.parametrize(
    "filler", ["repeat('x', 1000000)", "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 30000) n)"]
)
def test_a_backlog_of_large_events_is_read_a_part_at_a_time_however_well_they_compress(database, filler):
    database.sql(f"""
        INSERT INTO stepwell.outbox (aggregatetype, aggregateid, type, payload)
        SELECT 'file', 'key', 'Stored.v1', to_jsonb({filler}) FROM generate_series(1, 80)
    """)
    engine = sync_engine(database.url)
    with engine.connect() as connection:
        lanes.register(connection, {"sink": ["*"]})
        lanes.route(connection)
        rows = lanes.read(connection, "sink", lanes.claim(connection, "sink", uuid4(), 1, timedelta(seconds=4)), 80)
    engine.dispose()

    assert 1 < len(rows) < 80
    assert [row.position for row in rows] == list(range(1, len(rows) + 1))
