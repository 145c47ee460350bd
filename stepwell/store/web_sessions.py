"""Sessions of the approvals page. They are rows, so that ending one ends it for every server."""

from datetime import timedelta

from sqlalchemy import Connection


def start(connection: Connection, session_id: str, lifetime: timedelta) -> None:
    """Also deletes those that have expired."""
    connection.exec_driver_sql("DELETE FROM stepwell.web_sessions WHERE expires_at <= now()")
    insert = "INSERT INTO stepwell.web_sessions VALUES (%s, now() + %s) ON CONFLICT DO NOTHING"
    connection.exec_driver_sql(insert, (session_id, lifetime))
    connection.commit()


def is_open(connection: Connection, session_id: str) -> bool:
    query = "SELECT EXISTS (SELECT FROM stepwell.web_sessions WHERE id = %s AND expires_at > now())"
    return bool(connection.exec_driver_sql(query, (session_id,)).scalar())


def end(connection: Connection, session_id: str) -> None:
    connection.exec_driver_sql("DELETE FROM stepwell.web_sessions WHERE id = %s", (session_id,))
    connection.commit()
