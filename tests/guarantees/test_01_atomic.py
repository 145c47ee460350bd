"""A step's writes, journal row, events and checkpoint commit together or not at all."""

from contextlib import suppress

import pytest
from sqlalchemy import text

from stepwell import Refused, StepwellError, Transaction, step
from stepwell.testing import eventually
from tests.apps.ledger import add, gate, lines, switch, write


def row_counts(database):
    tables = ("ledger", "stepwell.journal", "stepwell.outbox", "checkpoints")
    return [database.value(f"SELECT count(*) FROM {table}") for table in tables]


async def test_a_step_is_one_postgres_transaction(database):
    await database.run(add, "a")

    tables = ("stepwell.sagas", "stepwell.journal", "stepwell.outbox", "checkpoints")
    assert len({database.value(f"SELECT xmin::text FROM {table}") for table in tables}) == 1
    assert row_counts(database) == [1, 1, 1, 1]


@pytest.mark.parametrize("table", ["stepwell.outbox", "checkpoints"])
async def test_the_business_write_is_lost_if_any_part_of_the_record_is(database, table):
    database.sql(f"ALTER TABLE {table} RENAME TO gone")
    with pytest.raises(Exception, match="does not exist"):
        await database.run(add, "a")
    database.sql(f"ALTER TABLE {table.rpartition('.')[0] or 'public'}.gone RENAME TO {table.rpartition('.')[2]}")

    assert row_counts(database) == [0, 0, 0, 0]


async def test_a_refusal_commits_only_its_own_record(database):
    switch(database, "+a", "refuse")

    with pytest.raises(Refused, match=r"switched_off: \+a"):
        await database.run(add, "a")

    assert row_counts(database) == [0, 1, 0, 1]
    assert database.journal("test") == ["add#1 refused"]
    assert database.value("SELECT state FROM stepwell.sagas") == "{}"


async def test_a_refusal_is_recorded_under_the_lock_that_the_step_ran_under(database):
    @step
    async def duplicate(tx: Transaction) -> None:
        transactions.append(await tx.scalar(text("SELECT pg_current_xact_id()::text")))
        with suppress(Exception):
            await tx.execute(text("INSERT INTO ledger (line) VALUES (NULL)"))
        raise Refused("duplicate")

    transactions = []
    database.sql("ALTER TABLE stepwell.journal ADD claimed_in text DEFAULT pg_current_xact_id()")
    with pytest.raises(Refused):
        await database.run(duplicate)

    assert transactions == [database.value("SELECT claimed_in FROM stepwell.journal WHERE outcome = 'refused'")]


async def commit_the_session(tx):
    await tx.commit()


async def commit_its_transaction(tx):
    await tx.get_transaction().commit()


async def commit_the_connection(tx):
    await (await tx.connection()).commit()


async def commit_in_sql(tx):
    await tx.execute(text("COMMIT"))


async def commit_in_sql_and_hide_it(tx):
    with suppress(Exception):
        await tx.execute(text("COMMIT"))


async def roll_back_in_sql_and_go_on(tx):
    await tx.execute(text("ROLLBACK"))
    await write(tx, "+again")


async def close_the_session(tx):
    await tx.close()


@pytest.mark.parametrize(
    "escape",
    [
        commit_the_session,
        commit_its_transaction,
        commit_the_connection,
        commit_in_sql,
        commit_in_sql_and_hide_it,
        roll_back_in_sql_and_go_on,
        close_the_session,
    ],
)
async def test_a_step_cannot_commit_early(database, escape):
    @step
    async def hasty(tx: Transaction) -> None:
        await write(tx, "+hasty")
        await escape(tx)

    with pytest.raises(StepwellError, match="Step hasty failed: a step cannot"):
        await database.run(hasty)

    assert (lines(database), database.events(), database.journal("test")) == ([], [], ["hasty#1 failed"])


async def test_nothing_shows_until_the_step_commits(stage):
    with gate(stage.database, "+a") as held:
        handle = await stage.start("Play", ["slow a"])
        await eventually(held)
        assert row_counts(stage.database) == [0, 0, 0, 0]

    assert await handle.result() == ["A"]
    assert lines(stage.database) == ["+a"]
