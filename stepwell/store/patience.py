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
    always = [f"set_config('{name}_timeout', '{whole}', true)" for name in ("idle_in_transaction_session", "tcp_user")]
    # A shorter limit that the connection has already is the user's own.
    unless_shorter = [
        f"CASE WHEN current_setting('{name}')::interval NOT BETWEEN '1 ms' AND '{value} ms'"
        f" THEN set_config('{name}', '{value}', true) END"
        for name, value in (("statement_timeout", whole), ("lock_timeout", lock))
    ]
    return ", ".join([*always, *unless_shorter])


def set_patience(connection: Connection, patience: timedelta = timedelta(seconds=5)) -> None:
    connection.exec_driver_sql(f"SELECT {settings_for(patience)}")
