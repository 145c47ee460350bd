"""What a pattern does outside its run. A plain run notes that in a list, and a durable one in its database."""

import json
import os
from contextvars import ContextVar
from functools import cache

import psycopg
from sqlalchemy import text
from temporalio import activity

from stepwell import Refused, Transaction, step
from stepwell.agents import run_step, run_step_sync

TABLE = "CREATE TABLE notes (id serial PRIMARY KEY, saga_id text, kind text, data text)"
PLAIN_NOTES: ContextVar[list | None] = ContextVar("plain_notes", default=None)


def is_plain():
    return PLAIN_NOTES.get() is not None


@cache
def connection_to(url):
    return psycopg.connect(url, autocommit=True)


def sql(statement, *parameters):
    return connection_to(os.environ["DATABASE_URL"]).execute(statement, (activity.info().workflow_id, *parameters))


def note(kind, data):
    if is_plain():
        PLAIN_NOTES.get().append((kind, json.dumps(data)))
    else:
        sql("INSERT INTO notes (saga_id, kind, data) VALUES (%s, %s, %s)", kind, json.dumps(data))


def noted(kind):
    rows = PLAIN_NOTES.get() if is_plain() else sql("SELECT kind, data FROM notes WHERE saga_id = %s ORDER BY id")
    return [json.loads(data) for one, data in rows if one == kind]


def ran(*what):
    """Note that a tool has run, and return a result for it."""
    note("tool", line := " ".join(map(str, what)))
    return line


def balance():
    """What is left of 100. A tool that is run again pays only once, as one that is safe to repeat must."""
    lines = [*set(noted("tool")), *noted("step")]
    return 100 - sum(int(line.split()[1]) for line in lines if line.startswith(("pay ", "withdraw ")))


def add(a: int, b: int) -> int:
    """Add two numbers.

    Args:
        a: The first.
        b: The second.
    """
    ran("add", a, b)
    return a + b


async def look_up(word: str) -> str:
    """Look up a word."""
    return ran("look_up", word)


async def pay(amount: int) -> str:
    """Pay an amount."""
    return ran("pay", amount)


async def book(tx, line):
    if is_plain():
        note("step", line)
    else:
        values = {"saga_id": activity.info().workflow_id, "data": json.dumps(line)}
        await tx.execute(text("INSERT INTO notes (saga_id, kind, data) VALUES (:saga_id, 'step', :data)"), values)
    return line


@step
async def withdraw(tx: Transaction, amount: int) -> str:
    """Withdraw an amount."""
    if amount > 1000:
        raise Refused("too_much")
    return await book(tx, f"withdraw {amount}")


@step
async def log(tx: Transaction, line: str) -> str:
    """Log a line."""
    return await book(tx, f"log {line}")


async def run(one, *arguments):
    """`run_step`, or in a plain run the step's function."""
    return await (one.function(None, *arguments) if is_plain() else run_step(one, *arguments))


def log_from_thread(line):
    return note("step", f"log {line}") if is_plain() else run_step_sync(log, line)
