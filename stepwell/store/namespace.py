"""Record which Temporal namespace the tables serve. A workflow id is unique only within one namespace."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection


@dataclass(frozen=True)
class Namespace:
    """A Temporal namespace. Its `id` is `None` where that is not known."""

    name: str
    id: str | None = None

    def __str__(self) -> str:
        return f"{self.name!r} (id {self.id})" if self.id else repr(self.name)


@dataclass(frozen=True)
class RecentSaga:
    """A recent saga. Finding its workflow in a namespace is evidence that the tables belong to that namespace."""

    id: str
    workflow_type: str
    is_open: bool
    created_at: datetime
    updated_at: datetime


def read(connection: Connection) -> Namespace | None:
    """Return the namespace that the tables serve, or `None` if none is recorded yet."""
    row = connection.exec_driver_sql("SELECT namespace, namespace_id FROM stepwell.installation").first()
    return Namespace(*row) if row else None


def bind(connection: Connection, namespace: Namespace) -> Namespace:
    """Record the namespace's name and id where they are missing, commit, and return the recorded namespace."""
    row = connection.exec_driver_sql(
        """
        INSERT INTO stepwell.installation AS bound (namespace, namespace_id) VALUES (%s, %s)
        ON CONFLICT (only_row) DO UPDATE SET namespace_id = coalesce(
            bound.namespace_id, CASE WHEN bound.namespace = excluded.namespace THEN excluded.namespace_id END
        )
        RETURNING namespace, namespace_id
        """,
        (namespace.name, namespace.id),
    ).one()
    connection.commit()
    return Namespace(*row)


def move(connection: Connection, namespace: Namespace) -> None:
    """Replace the recorded namespace, and commit.

    The installation keeps its own id, which is part of the idempotency keys that providers have seen.
    """
    connection.exec_driver_sql(
        """
        INSERT INTO stepwell.installation (namespace, namespace_id) VALUES (%s, %s)
        ON CONFLICT (only_row) DO UPDATE SET namespace = excluded.namespace, namespace_id = excluded.namespace_id
        """,
        (namespace.name, namespace.id),
    )
    connection.commit()


def recent_sagas(connection: Connection, count: int) -> list[RecentSaga]:
    """Return the `count` newest open sagas, and the `count` newest others."""
    newest = """(
        SELECT id, workflow_type, {0}, created_at, updated_at FROM stepwell.sagas
        WHERE archive IS NULL AND (status IN ('running', 'undoing')) = {0} ORDER BY created_at DESC LIMIT %(count)s
    )"""
    rows = connection.exec_driver_sql(f"{newest.format('true')} UNION ALL {newest.format('false')}", {"count": count})
    return [RecentSaga(*row) for row in rows]


def count_open_sagas(connection: Connection) -> int:
    """Return the number of sagas that are running or being undone."""
    query = "SELECT count(*) FROM stepwell.sagas WHERE archive IS NULL AND status IN ('running', 'undoing')"
    return int(connection.exec_driver_sql(query).scalar_one())
