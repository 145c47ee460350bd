"""Send several statements in one round trip, with libpq's pipeline mode.

It uses no cursor, which would cost more than the statements do. It relies on internals of psycopg and SQLAlchemy.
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
    """Run the statements, and return the first value of the last one that gave a row. An error skips the rest."""
    if not connection.in_transaction():
        connection.begin()
    driver: Any = connection.connection.driver_connection
    try:
        pgconn, encoding = driver.pgconn, driver.info.encoding
        commands = [[None if part is None else part.encode(encoding) for part in statement] for statement in statements]
        if is_idle(driver):
            commands.insert(0, [_begin_statement(driver.isolation_level, driver.read_only, driver.deferrable)])
        pending = driver.wait(_run_pipeline(pgconn, commands))
        result = await_(pending) if isinstance(driver, psycopg.AsyncConnection) else pending
        if result and result.status == pq.ExecStatus.FATAL_ERROR:
            raise psycopg.errors.error_from_result(result, encoding)
    except BaseException as error:
        # SQLAlchemy wraps and raises the error as usual, and discards a connection that was lost or interrupted.
        connection._handle_dbapi_exception(error, "; ".join(sql for sql, *_ in statements), None, None, None)
    if statements[-1] is COMMIT:
        connection.commit()  # The server has committed already. This only updates SQLAlchemy's state.
    value: bytes | None = result and result.get_value(0, 0)
    return None if value is None else value.decode(encoding)


@cache
def _begin_statement(level: psycopg.IsolationLevel | None, read_only: bool | None, deferrable: bool | None) -> bytes:
    """Return a `BEGIN` with the modes set on the driver's connection. `None` leaves a mode to the server."""
    modes = [
        level and f"ISOLATION LEVEL {level.name.replace('_', ' ')}",
        {True: "READ ONLY", False: "READ WRITE", None: None}[read_only],
        {True: "DEFERRABLE", False: "NOT DEFERRABLE", None: None}[deferrable],
    ]
    return " ".join(["BEGIN", *(mode for mode in modes if mode)]).encode()


def _run_pipeline(pgconn: pq.abc.PGconn, commands: list[list[Any]]) -> PQGen[pq.abc.PGresult | None]:
    """Send the commands, and return the first error, or else the last result that has a row."""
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
        # If the server sent an error before it closed the connection, that error is the better explanation.
        if not error:
            raise
    return error or rows


def is_idle(driver: Any) -> bool:
    """Return whether a psycopg connection is outside any transaction."""
    return bool(driver.pgconn.transaction_status == pq.TransactionStatus.IDLE)
