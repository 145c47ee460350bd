"""Read-only queries about sagas, for the commands, recovery and the gauges."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from stepwell.errors import Forgotten, SetupError
from stepwell.store.keys import PayloadCipher
from stepwell.timing.throttle import throttled

PageCursor = tuple[str, str]
"""A pagination cursor over sagas: one saga's time of creation and its id."""


@dataclass(frozen=True)
class SagaSummary:
    """A row of the view `stepwell.saga_summaries`, whose `status` may also be `waiting` or `needs_attention`."""

    id: str
    workflow_type: str
    status: str
    cause: dict[str, str] | None
    waiting_for: dict[str, str]
    attention: dict[str, str]
    created_at: datetime
    updated_at: datetime


@dataclass(frozen=True)
class Origin:
    """How a saga was started, and its current status.

    A workflow that only mirrors checkpoints has no `task_queue` here.
    """

    id: str
    workflow_type: str
    status: str
    no_return: str | None
    depth: int
    input_digest: str | None
    task_queue: str | None
    state_model: str | None
    input: str | None
    was_recovered: bool
    retired: str | None
    now: datetime


_SUMMARIES = "SELECT * FROM stepwell.saga_summaries "
_IS_UNFINISHED = "archive IS NULL AND (saga.status IN ('running', 'undoing') OR saga.attention <> '{}')"


def summaries(connection: Connection, *, status: str | None = None, limit: int) -> list[SagaSummary]:
    """Return the newest sagas, newest first, optionally only those with one status."""
    rows = connection.exec_driver_sql(
        _SUMMARIES + "WHERE status = coalesce(%s, status) ORDER BY created_at DESC LIMIT %s", (status, limit)
    )
    return [_summary(connection, row) for row in rows.all()]


def summary(connection: Connection, saga_id: str) -> SagaSummary | None:
    """Return one saga's summary, or `None` if it is unknown."""
    row = connection.exec_driver_sql(_SUMMARIES + "WHERE id = %s", (saga_id,)).first()
    return _summary(connection, row) if row else None


def _summary(connection: Connection, row: Any) -> SagaSummary:
    saga = SagaSummary(*row)
    if saga.cause:
        try:
            saga.cause["detail"] = PayloadCipher(connection).unpack(saga.cause["detail"])
        except (Forgotten, SetupError) as error:  # A listing is useful even without the encryption keys.
            saga.cause["detail"] = "(forgotten)" if isinstance(error, Forgotten) else "(encrypted)"
    return saga


def unfinished_page(connection: Connection, after: PageCursor | None, limit: int) -> list[PageCursor]:
    """Return a page of the sagas that are open or need attention, newest first."""
    at, saga_id = after or ("infinity", "")
    rows = connection.exec_driver_sql(
        f"""
        SELECT to_json(created_at) #>> '{{}}', id FROM stepwell.sagas AS saga
        WHERE {_IS_UNFINISHED} AND created_at <= %(at)s::text::timestamptz
          AND (created_at, id) < (%(at)s::text::timestamptz, %(id)s)
        ORDER BY created_at DESC, id DESC LIMIT %(limit)s
        """,
        {"at": at, "id": saga_id, "limit": limit},
    )
    return [(at, saga_id) for at, saga_id in rows]


def unfinished(connection: Connection, saga_ids: Sequence[str]) -> list[tuple[SagaSummary, bool]]:
    """Return those of these sagas that are open or need attention, newest first, each with whether it is open."""
    rows = connection.exec_driver_sql(
        f"""
        SELECT summary.*, saga.status IN ('running', 'undoing')
        FROM stepwell.sagas AS saga JOIN stepwell.saga_summaries AS summary USING (id)
        WHERE id = ANY(%(ids)s::text[]) AND {_IS_UNFINISHED}
        ORDER BY saga.created_at DESC, id DESC
        """,
        {"ids": list(saga_ids)},
    )
    return [(_summary(connection, row[:-1]), row[-1]) for row in throttled(rows.all())]


def origin(connection: Connection, saga_id: str) -> Origin | None:
    """Return how a saga was started, or `None` if it is unknown. An archived or forgotten saga has no input."""
    row = connection.exec_driver_sql(
        """
        SELECT id, workflow_type, status, no_return, depth, input_digest, task_queue, state_model, input,
               EXISTS (SELECT FROM stepwell.journal WHERE saga_id = sagas.id AND kind = 'recovery'),
               CASE WHEN is_forgotten THEN 'forgotten' WHEN archive IS NOT NULL THEN 'archived' END, clock_timestamp()
        FROM stepwell.sagas LEFT JOIN stepwell.starts ON saga_id = id WHERE id = %s
        """,
        (saga_id,),
    ).first()
    if row is None:
        return None
    found = Origin(*row)
    if not found.input or found.retired:
        return replace(found, input=None)
    return replace(found, input=PayloadCipher(connection).unpack(found.input))


def continuation(connection: Connection, saga_id: str) -> dict[str, str] | None:
    """Return the fields of a saga's latest `ContinuationCall`, or `None` if it has made none."""
    query = "SELECT continuation FROM stepwell.starts WHERE saga_id = %s"
    stored = connection.exec_driver_sql(query, (saga_id,)).scalar()
    return dict(PayloadCipher(connection).load(stored)) if stored else None


def namespace(connection: Connection) -> str | None:
    """Return the name of the Temporal namespace that the tables serve, if one is recorded."""
    return connection.exec_driver_sql("SELECT namespace FROM stepwell.installation").scalar()


def sample(connection: Connection, count: int, quiet_for: timedelta) -> list[tuple[str, str, str, dict[str, Any]]]:
    """Return the id, workflow type, status and state of a random sample of recent sagas and mirrored workflows.

    Only those that have not changed for `quiet_for` are chosen.
    """
    rows = connection.exec_driver_sql(
        """
        SELECT * FROM (
            SELECT id, workflow_type, status, state FROM stepwell.sagas
            WHERE archive IS NULL AND NOT is_forgotten AND updated_at <= now() - %s
              AND workflow_type NOT LIKE 'Stepwell%%' ORDER BY created_at DESC LIMIT %s
        ) AS newest ORDER BY random() LIMIT %s
        """,
        (quiet_for, count * 100, count),
    ).all()
    return [(*row[:3], PayloadCipher(connection).load(row.state)) for row in rows]


def ended_among(connection: Connection, saga_ids: Collection[str]) -> set[str]:
    """Return the ids of those of these sagas that have ended."""
    query = (
        "SELECT id FROM stepwell.sagas WHERE id = ANY(%s::text[]) AND status IN ('completed', 'undone', 'dismissed')"
    )
    return set(connection.exec_driver_sql(query, (list(saga_ids),)).scalars())


def open_among(connection: Connection, saga_ids: Collection[str]) -> list[str]:
    """Return those of these sagas that are running or being undone."""
    query = "SELECT id FROM stepwell.sagas WHERE id = ANY(%s::text[]) AND status IN ('running', 'undoing') ORDER BY id"
    return list(connection.exec_driver_sql(query, (list(saga_ids),)).scalars())


def count_needing_attention(connection: Connection, marks: Collection[str]) -> int:
    """Return the number of sagas that need attention under any of the journal keys in `marks`."""
    query = (
        "SELECT count(*) FROM stepwell.sagas WHERE archive IS NULL AND attention <> '{}' AND attention ?| %s::text[]"
    )
    return int(connection.exec_driver_sql(query, (list(marks),)).scalar_one())


def has_workflow_type(connection: Connection, workflow_type: str) -> bool:
    """Return whether any saga has this workflow type."""
    query = "SELECT EXISTS (SELECT FROM stepwell.sagas WHERE workflow_type = %s)"
    return bool(connection.exec_driver_sql(query, (workflow_type,)).scalar())


def first_seen(connection: Connection, workflow_type: str) -> datetime:
    """Return when the oldest saga of a workflow type was created. There must be one."""
    query = "SELECT created_at FROM stepwell.sagas WHERE workflow_type = %s ORDER BY created_at LIMIT 1"
    at: datetime = connection.exec_driver_sql(query, (workflow_type,)).scalar_one()
    return at


def gauge_values(connection: Connection) -> dict[str, int]:
    """Return the values of the gauges for approvals and sagas, by metric name."""
    row = connection.exec_driver_sql(
        """
        SELECT (SELECT count(*) FROM stepwell.approvals WHERE outcome IS NULL) AS approvals_waiting,
               count(*) FILTER (WHERE attention <> '{}') AS sagas_needing_attention,
               coalesce(max(depth) FILTER (WHERE status = 'undoing'), 0) AS compensation_depth_current
        FROM stepwell.sagas WHERE archive IS NULL AND (attention <> '{}' OR cause IS NOT NULL)
        """
    ).one()
    return dict(row._mapping)
