"""Login sessions of the approvals page. They are rows, so that ending a session ends it on every server."""

from datetime import timedelta

from sqlalchemy import Connection


def start(connection: Connection, session_id: str, lifetime: timedelta) -> None:
    """Start a session, delete those that have expired, and commit."""
    connection.exec_driver_sql("DELETE FROM stepwell.web_sessions WHERE expires_at <= now()")
    insert = "INSERT INTO stepwell.web_sessions VALUES (%s, now() + %s) ON CONFLICT DO NOTHING"
    connection.exec_driver_sql(insert, (session_id, lifetime))
    connection.commit()


def is_open(connection: Connection, session_id: str) -> bool:
    """Return whether a session exists and has not expired."""
    query = "SELECT EXISTS (SELECT FROM stepwell.web_sessions WHERE id = %s AND expires_at > now())"
    return bool(connection.exec_driver_sql(query, (session_id,)).scalar())


def end(connection: Connection, session_id: str) -> None:
    """End a session, and commit."""
    connection.exec_driver_sql("DELETE FROM stepwell.web_sessions WHERE id = %s", (session_id,))
    connection.commit()
