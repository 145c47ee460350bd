"""Which Temporal namespace the tables serve. Only within one is a workflow id unique."""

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
    """A saga whose workflow the right namespace is likely to have."""

    id: str
    workflow_type: str
    is_open: bool
    created_at: datetime
    updated_at: datetime


def read(connection: Connection) -> Namespace | None:
    row = connection.exec_driver_sql("SELECT namespace, namespace_id FROM stepwell.installation").first()
    return Namespace(*row) if row else None


def bind(connection: Connection, namespace: Namespace) -> Namespace:
    """Record whatever is not recorded yet, and return the namespace that the tables then serve."""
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
    """The installation keeps its own id, which is in the idempotency keys that providers have seen."""
    connection.exec_driver_sql(
        """
        INSERT INTO stepwell.installation (namespace, namespace_id) VALUES (%s, %s)
        ON CONFLICT (only_row) DO UPDATE SET namespace = excluded.namespace, namespace_id = excluded.namespace_id
        """,
        (namespace.name, namespace.id),
    )
    connection.commit()


def recent_sagas(connection: Connection, count: int) -> list[RecentSaga]:
    """The newest that are open, and as many of the newest that are not."""
    newest = """(
        SELECT id, workflow_type, {0}, created_at, updated_at FROM stepwell.sagas
        WHERE archive IS NULL AND (status IN ('running', 'undoing')) = {0} ORDER BY created_at DESC LIMIT %(count)s
    )"""
    rows = connection.exec_driver_sql(f"{newest.format('true')} UNION ALL {newest.format('false')}", {"count": count})
    return [RecentSaga(*row) for row in rows]


def count_open_sagas(connection: Connection) -> int:
    query = "SELECT count(*) FROM stepwell.sagas WHERE archive IS NULL AND status IN ('running', 'undoing')"
    return int(connection.exec_driver_sql(query).scalar_one())
