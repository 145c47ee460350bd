"""Timeouts for one transaction: Postgres ends it, and frees its locks, if the worker stops answering."""

from datetime import timedelta
from functools import lru_cache

from sqlalchemy import Connection


@lru_cache
def settings_for(patience: timedelta, for_locks: timedelta | None = None) -> str:
    """SQL, to be selected."""
    whole = max(2, round(patience.total_seconds() * 1000))
    # A wait for a lock ends first, so that it can be told from a step that is too slow.
    lock = round(for_locks.total_seconds() * 1000) if for_locks else whole * 4 // 5
    return f"stepwell.set_timeouts({whole}, {lock})"


def set_timeouts(connection: Connection, patience: timedelta = timedelta(seconds=5)) -> None:
    connection.exec_driver_sql(f"SELECT {settings_for(patience)}")
