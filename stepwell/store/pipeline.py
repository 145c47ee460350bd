"""Several statements in one round trip, and without a cursor, which would cost more than they do.

It leans on the insides of psycopg and SQLAlchemy.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import psycopg
from psycopg import generators, pq
from psycopg.abc import PQGen
from sqlalchemy import Connection
from sqlalchemy.util import await_

Statement = tuple[str, *tuple[str | None, ...]]
"""SQL, and the values of its `$1`, `$2` and so on."""

COMMIT = ("COMMIT",)


def exchange(connection: Connection, statements: Sequence[Statement]) -> str | None:
    """Gives the first value of the last statement that has a row. After an error, the rest are not run."""
    if not connection.in_transaction():
        connection.begin()
    driver: Any = connection.connection.driver_connection
    try:
        pgconn, encoding = driver.pgconn, driver.info.encoding
        commands = [[None if part is None else part.encode(encoding) for part in statement] for statement in statements]
        if is_idle(driver):
            commands.insert(0, [_begin(driver.isolation_level, driver.read_only, driver.deferrable)])
        waiting = driver.wait(_converse(pgconn, commands))
        outcome = await_(waiting) if isinstance(driver, psycopg.AsyncConnection) else waiting
        if outcome and outcome.status == pq.ExecStatus.FATAL_ERROR:
            raise psycopg.errors.error_from_result(outcome, encoding)
    except BaseException as error:
        # It wraps the error as it does any other, and throws away a connection that is lost or was interrupted.
        connection._handle_dbapi_exception(error, "; ".join(sql for sql, *_ in statements), None, None, None)
    if statements[-1] is COMMIT:
        connection.commit()  # which only takes note of it
    value: bytes | None = outcome and outcome.get_value(0, 0)
    return None if value is None else value.decode(encoding)


@cache
def _begin(level: psycopg.IsolationLevel | None, read_only: bool | None, deferrable: bool | None) -> bytes:
    """The statement for what was set on the driver's connection. `None` leaves a mode to the server."""
    modes = [
        level and f"ISOLATION LEVEL {level.name.replace('_', ' ')}",
        {True: "READ ONLY", False: "READ WRITE", None: None}[read_only],
        {True: "DEFERRABLE", False: "NOT DEFERRABLE", None: None}[deferrable],
    ]
    return " ".join(["BEGIN", *(mode for mode in modes if mode)]).encode()


def _converse(pgconn: pq.abc.PGconn, commands: list[list[Any]]) -> PQGen[pq.abc.PGresult | None]:
    """Gives the first error, or else the last result with a row."""
    pgconn.enter_pipeline_mode()
    for sql, *values in commands:
        pgconn.send_query_params(sql, values)
    pgconn.pipeline_sync()
    yield from generators.send(pgconn)
    error = rows = None
    try:
        while not (result := (yield from generators.fetch(pgconn))) or result.status != pq.ExecStatus.PIPELINE_SYNC:
            if result and result.status == pq.ExecStatus.FATAL_ERROR:
                error = error or result
            elif result and result.ntuples:
                rows = result
            if pgconn.status == pq.ConnStatus.BAD:
                raise psycopg.OperationalError("the connection is lost")
        pgconn.exit_pipeline_mode()
    except psycopg.OperationalError:
        if not error:  # with which the server said why it was hanging up
            raise
    return error or rows


def is_idle(driver: Any) -> bool:
    return bool(driver.pgconn.transaction_status == pq.TransactionStatus.IDLE)
