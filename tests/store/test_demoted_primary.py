"""After a failover, every pool leaves the old primary and finds the new one."""

import asyncio
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest
from sqlalchemy import create_engine, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import create_async_engine

from stepwell import App, Transaction, step
from stepwell.execution.attention import FAILURES_BEFORE_ATTENTION
from stepwell.execution.transactions import run_transaction
from stepwell.relay import Route, Sink
from stepwell.store.database import Database
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.migrate import migrate
from stepwell.testing import eventually
from stepwell.testing.database import Database as Books
from tests.apps import ledger
from tests.apps.wiring import with_app
from tests.conftest import command
from tests.faults.replication import ReplicatedPostgres
from tests.faults.temporal import worker_of
from workers.main import app as shop


@pytest.fixture
async def servers():
    async with ReplicatedPostgres() as servers:
        yield servers


def write(connection):
    port = connection.scalar(text("INSERT INTO ledger (line) VALUES ('a') RETURNING inet_server_port()"))
    connection.commit()
    return port


def read(connection):
    return connection.scalar(text("SELECT inet_server_port()"))


def fill_pool(connection):
    """Fill the pool with more connections than an attempt has retries."""
    for pooled in [connection.engine.connect() for _ in range(12)]:
        pooled.close()


@pytest.mark.slow
async def test_every_kind_of_pool_moves_to_the_new_primary_whether_it_reads_or_writes(servers):
    Books(servers.primary.url(), App()).sql(ledger.TABLES)
    pools = []
    async with AsyncExitStack() as stack:
        for work in (read, write):
            plain = create_engine(servers.url(driver="psycopg"), pool_size=20)
            engines = [create_async_engine(servers.url(driver=name), pool_size=20) for name in ("psycopg", "asyncpg")]
            stack.callback(plain.dispose)
            for engine in engines:
                stack.push_async_callback(engine.dispose)
            ours = Database(servers.url())
            stack.push_async_callback(ours.close)
            pools += [(work, ours, False), (work, ours, True), (work, Database(plain), True)]
            pools += [(work, Database(engine), False) for engine in engines]

        for _ in range(2):
            for _, database, blocking in pools:
                await run_transaction(database, fill_pool, blocking=blocking)
            await servers.caught_up()
            await servers.promote(demote=True)

            # A connection learns of the demotion only with its next result, and a pool may hold unused ones.
            for work, database, blocking in pools:
                for _ in range(13 if work is read else 0):
                    await run_transaction(database, read, blocking=blocking)
                assert await run_transaction(database, work, blocking=blocking) == servers.primary.port
            await servers.rebuild_standby()


@pytest.mark.slow
async def test_a_worker_a_relay_and_the_commands_go_on_after_a_failover(servers, stepwell_client):
    class Collecting(Sink):
        async def send(self, messages):
            delivered.extend(message.data["line"] for message in messages)

    delivered, books = [], Books(servers.url(), stepwell_client.app)
    migrate(servers.url())
    ledger.create_tables(books)
    stage = replace(stepwell_client, database=books)
    async with worker_of(stage), stage.relay(Route(Collecting(), "Written")):
        await stage.run("Play", ["add a"], id="before")
        await eventually(lambda: "+a" in delivered)
        await servers.stop_replication()
        books.sql("INSERT INTO ledger (line) VALUES ('lost')")
        await servers.promote(demote=True)

        await asyncio.wait_for(stage.run("Play", ["add b"], id="after"), 60)
        await eventually(lambda: "+b" in delivered)

    assert ledger.lines(books) == ["+a", "+b"]
    assert "after" in (await command("stepwell", "list", DATABASE_URL=servers.url())).stdout
    migrate(servers.url(), shop.migrations)
    assert books.value("SELECT count(*) FROM orders") == 0


@pytest.mark.slow
async def test_a_standby_can_be_read_on_purpose_and_with_no_primary_a_write_is_an_outage(servers):
    Books(servers.primary.url(), App()).sql(ledger.TABLES)
    await servers.caught_up()
    servers.primary.stop()
    standby, both = Database(servers.standby.url()), Database(servers.url())

    assert [await run_transaction(standby, read) for _ in range(3)] == [servers.standby.port] * 3
    for database in (standby, both):
        with pytest.raises(DBAPIError) as caught:
            await run_transaction(database, write)
        assert classify(caught.value) is ErrorKind.OUTAGE
        await database.close()
    assert "refused" in describe(caught.value)
    assert "read-only" in describe(caught.value)


@pytest.mark.parametrize("where", ["its own transaction", "another database"])
async def test_a_step_that_writes_to_something_read_only_needs_attention(database, where):
    replica = create_async_engine(database.url + "?options=-c+default_transaction_read_only=on")

    @step
    async def careless(tx: Transaction) -> None:
        async with replica.connect() as another:
            await tx.execute(text("SET TRANSACTION READ ONLY"))
            await (another if where == "another database" else tx).execute(text("DELETE FROM ledger"))

    books = with_app(database, steps=[careless])
    for _ in range(FAILURES_BEFORE_ATTENTION):
        with pytest.raises(DBAPIError, match="read-only"):
            await books.run(careless, key="one")
    await replica.dispose()

    assert books.status("test") == "needs_attention"
