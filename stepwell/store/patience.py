"""Timeouts for one transaction: Postgres ends it, and frees its locks, if the worker stops answering."""

from datetime import timedelta

from sqlalchemy import Connection

SET_PATIENCE = """
    set_config('idle_in_transaction_session_timeout', %(patience)s, true),
    set_config('statement_timeout', %(patience)s, true),
    set_config('tcp_user_timeout', %(patience)s, true),
    set_config('lock_timeout', %(lock_patience)s, true)
"""


def patience_parameters(patience: timedelta) -> dict[str, str]:
    milliseconds = max(2, round(patience.total_seconds() * 1000))
    # A wait for a lock ends first, so that it can be told from a step that is too slow.
    return {"patience": str(milliseconds), "lock_patience": str(milliseconds * 4 // 5)}


def set_patience(connection: Connection, patience: timedelta = timedelta(seconds=5)) -> None:
    connection.exec_driver_sql(f"SELECT {SET_PATIENCE}", patience_parameters(patience))
