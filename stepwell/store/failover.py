"""Keep a connection pool on the server that accepts writes.

A demoted primary may keep its connections open. They still answer, with data that no longer changes.
"""

import os
from typing import Any

import psycopg
from sqlalchemy import Engine, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import InvalidatePoolError
from sqlalchemy.pool import ConnectionPoolEntry

from stepwell.store.connection import StoreConnection
from stepwell.store.errors import READ_ONLY, sqlstate_of

# Postgres 14 and later send these whenever they change, so reading them costs no round trip.
_READ_ONLY_SETTINGS = ("default_transaction_read_only", "in_hot_standby")
_WAS_USED = "stepwell_was_used"


def follow_failovers(engine: Engine) -> None:
    """Have the engine drop connections that have turned read-only, and choose the writable one of several hosts."""
    if not event.contains(engine.dialect, "handle_error", _drop_if_write_refused):
        event.listen(engine.dialect, "handle_error", _drop_if_write_refused)
        event.listen(engine.dialect, "do_connect", _before_connecting)
        event.listen(engine.pool, "checkout", _drop_if_read_only)


def prefer_writable_host(parameters: dict[str, Any]) -> None:
    """Change the arguments of psycopg's or asyncpg's `connect` to ask for the writable host.

    By default, either driver takes the first host that answers.
    """
    if has_several_hosts(parameters) and not os.environ.get("PGTARGETSESSIONATTRS"):
        parameters.setdefault("target_session_attrs", "read-write")


def has_several_hosts(parameters: dict[str, Any]) -> bool:
    """Return whether the connection parameters, or else `PGHOST`, list more than one host."""
    hosts = parameters.get("host") or parameters.get("hostaddr") or os.environ.get("PGHOST", "")
    return len(hosts.split(",") if isinstance(hosts, str) else hosts) > 1


def _before_connecting(_dialect: object, _entry: object, _args: object, parameters: dict[str, Any]) -> None:
    prefer_writable_host(parameters)


def _drop_if_read_only(_connection: object, entry: ConnectionPoolEntry, _proxy: object) -> None:
    """Invalidate the pool if a connection that it has lent before has turned read-only.

    Work that only reads, such as a relay's polling, would never get an error to say that the server was demoted.
    """
    # A new connection is let through, so that a replica can be read on purpose.
    if _WAS_USED in entry.info and _is_read_only(entry.driver_connection):
        raise InvalidatePoolError("the connection is read-only")
    entry.info[_WAS_USED] = True


def _is_read_only(driver: Any) -> bool:
    if isinstance(driver, psycopg.Connection | psycopg.AsyncConnection):
        return not driver.closed and any(
            driver.pgconn.parameter_status(name.encode()) == b"on" for name in _READ_ONLY_SETTINGS
        )
    return not driver.is_closed() and any(
        getattr(driver.get_settings(), name, None) == "on" for name in _READ_ONLY_SETTINGS
    )


def _drop_if_write_refused(context: ExceptionContext) -> None:
    """Treat a read-only error as a disconnect, if no user's code has run yet.

    Stepwell writes before any user's code runs. A later read-only error is therefore caused by that code.
    """
    connection = context.connection
    is_before_user_code = isinstance(connection, StoreConnection) and not connection.has_run_user_code
    if is_before_user_code and sqlstate_of(context.original_exception) == READ_ONLY:
        context.is_disconnect = True
