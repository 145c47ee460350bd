"""Sagas as operators see them. Nothing here writes."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection

from stepwell.store import approvals
from stepwell.store.approvals import ApprovalRow
from stepwell.values import Json


@dataclass(frozen=True)
class SagaSummary:
    id: str
    workflow_type: str
    status: str
    cause: dict[str, str] | None
    waiting_for: dict[str, str]
    attention: dict[str, str]
    created_at: datetime
    updated_at: datetime


@dataclass(frozen=True)
class Moment:
    """One commit: its journal row, its events and its checkpoint."""

    seq: int
    at: datetime
    key: str
    kind: str
    name: str
    outcome: str
    arguments: Json
    result: Json
    events: list[dict[str, str]]
    checkpoint_id: str
    changed: list[str]
    inline_state: dict[str, Json]


@dataclass(frozen=True)
class Story:
    saga: SagaSummary
    state: dict[str, Json]
    journal: list[Moment]
    approvals: list[ApprovalRow]
    retrying: list[dict[str, Any]]


_SUMMARIES = "SELECT * FROM stepwell.saga_summaries "


def summaries(connection: Connection, *, status: str | None = None, limit: int) -> list[SagaSummary]:
    """Newest first."""
    rows = connection.exec_driver_sql(
        _SUMMARIES + "WHERE status = coalesce(%s, status) ORDER BY created_at DESC LIMIT %s", (status, limit)
    )
    return [SagaSummary(*row) for row in rows]


def summary(connection: Connection, saga_id: str) -> SagaSummary | None:
    row = connection.exec_driver_sql(_SUMMARIES + "WHERE id = %s", (saga_id,)).first()
    return SagaSummary(*row) if row else None


def story(connection: Connection, saga_id: str) -> Story | None:
    """All that is recorded of one saga, as of one instant."""
    connection.rollback()
    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    saga = summary(connection, saga_id)
    if saga is None:
        return None
    state = connection.exec_driver_sql("SELECT state FROM stepwell.sagas WHERE id = %s", (saga_id,)).scalar_one()
    journal = connection.exec_driver_sql(
        """
        SELECT seq, at, key, kind, name, outcome, arguments::json, result::json,
               coalesce(metadata->'effects', '[]'), journal.checkpoint_id,
               coalesce(checkpoint->'updated_channels', '[]'), coalesce(checkpoint->'channel_values', '{}')
        FROM stepwell.journal
        LEFT JOIN checkpoints
            ON (thread_id, checkpoint_ns, checkpoints.checkpoint_id) = (saga_id, '', journal.checkpoint_id)
        WHERE saga_id = %s ORDER BY seq
        """,
        (saga_id,),
    ).all()
    retrying = connection.exec_driver_sql(
        """
        SELECT key, count AS failures, message FROM stepwell.failures
        WHERE saga_id = %s AND NOT EXISTS (
            SELECT FROM stepwell.journal WHERE (saga_id, key) = (failures.saga_id, failures.key)
        )
        ORDER BY key
        """,
        (saga_id,),
    ).all()
    return Story(
        saga,
        json.loads(state),
        [Moment(*row) for row in journal],
        approvals.of_saga(connection, saga_id),
        [row._asdict() for row in retrying] if saga.status not in ("completed", "undone") else [],
    )
