"""Steps whose every write is a line in a ledger, and switches that make them misbehave."""

import operator
from contextlib import contextmanager
from typing import Annotated

import psycopg
from pydantic import BaseModel
from sqlalchemy import literal, select, text

from stepwell import Event, Refused, Transaction, step

TABLES = """
CREATE TABLE ledger (id serial PRIMARY KEY, line text NOT NULL);
CREATE TABLE switches (line text PRIMARY KEY, action text NOT NULL);
"""


class Written(Event, aggregate="ledger"):
    line: str


class Tally(BaseModel):
    last: str | None = None
    lines: Annotated[int, operator.add] = 0


async def write(tx, line):
    # The last query waits at the gate, if a test has closed it.
    action = await tx.scalar(
        text(
            "WITH written AS (INSERT INTO ledger (line) VALUES (:line))"
            " SELECT (SELECT action FROM switches WHERE line = :line), pg_advisory_xact_lock_shared(hashtext(:line))"
        ),
        {"line": line},
    )
    tx.emit(Written(line=line))
    tx.update(last=line, lines=1)
    if action == "refuse":
        raise Refused("switched_off", line)
    if action == "bug":
        raise KeyError(line)
    if action == "unsendable":
        await tx.execute(select(literal(0).in_(range(66_000))))
    if action == "constraint":
        await tx.execute(text("INSERT INTO ledger (line) VALUES (NULL)"))


@step
async def add(tx: Transaction, name: str) -> str:
    """Add a line."""
    await write(tx, f"+{name}")
    return name.upper()


@add.undo
async def remove(tx: Transaction, name: str, result: str) -> None:
    assert result == name.upper()
    await write(tx, f"-{name}")


@step(local=False)
async def add_slowly(tx: Transaction, name: str) -> str:
    return await add.function(tx, name)


add_slowly.undo(remove)


@step(point_of_no_return=True)
async def seal(tx: Transaction) -> None:
    await write(tx, "sealed")


@step
async def echo(tx: Transaction, size: int) -> str:
    return "x" * size


STEPS = [add, add_slowly, seal, echo]


def create_tables(database):
    database.sql(TABLES)


def lines(database):
    return [line for (line,) in database.sql("SELECT line FROM ledger ORDER BY id")]


def switch(database, line, action):
    database.sql("DELETE FROM switches WHERE line = %s", line)
    if action:
        database.sql("INSERT INTO switches VALUES (%s, %s)", line, action)


@contextmanager
def gate(database, line):
    """Holds the step that writes `line` in mid-transaction. Gives a function that says whether one is held."""
    with psycopg.connect(database.url, autocommit=True) as connection:
        connection.execute("SELECT pg_advisory_lock(hashtext(%s))", [line])
        query = "SELECT count(*) FROM pg_stat_activity WHERE %s = ANY(pg_blocking_pids(pid))"
        yield lambda: database.value(query, connection.info.backend_pid)
