"""Timeouts for one transaction: Postgres ends it, and frees its locks, if the worker stops answering."""

from datetime import timedelta
from functools import lru_cache

from sqlalchemy import Connection


@lru_cache
def timeouts_sql(timeout: timedelta, lock_timeout: timedelta | None = None) -> str:
    """Return a SQL expression that sets the current transaction's timeouts when it is selected."""
    timeout_ms = max(2, round(timeout.total_seconds() * 1000))
    # The lock timeout is the shorter, so that a blocked step can be told apart from a slow one.
    lock_timeout_ms = round(lock_timeout.total_seconds() * 1000) if lock_timeout else timeout_ms * 4 // 5
    return f"stepwell.set_timeouts({timeout_ms}, {lock_timeout_ms})"


def set_timeouts(connection: Connection, timeout: timedelta = timedelta(seconds=5)) -> None:
    """Set the current transaction's timeouts."""
    connection.exec_driver_sql(f"SELECT {timeouts_sql(timeout)}")
