"""Sagas as operators see them. Nothing here writes."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection

from stepwell.store import approvals, forks
from stepwell.store.approvals import ApprovalRow
from stepwell.store.journal import Blob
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
    inherited: list[str]
    """In a fork, the keys that are answered as they were for its parent."""
    forks: list[str]


@dataclass(frozen=True)
class Origin:
    """How a saga was started, and how it stands. A workflow that only mirrors checkpoints has no task queue here."""

    id: str
    workflow_type: str
    status: str
    no_return: str | None
    input_digest: str | None
    task_queue: str | None
    state_model: str | None
    input: str | None
    was_recovered: bool
    now: datetime


@dataclass(frozen=True)
class Write:
    """The channels that one checkpoint changed."""

    seq: int
    key: str
    inline: dict[str, Json]
    blobs: list[Blob]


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
        WHERE saga_id = %s AND seq IS NOT NULL ORDER BY seq
        """,
        (saga_id,),
    ).all()
    retrying = connection.exec_driver_sql(
        """
        SELECT key, count AS failures, message FROM stepwell.failures
        WHERE saga_id = %s AND NOT EXISTS (
            SELECT FROM stepwell.journal WHERE (saga_id, key) = (failures.saga_id, failures.key)
        )
        UNION ALL
        SELECT key, failures, error FROM stepwell.effects WHERE saga_id = %s AND NOT recorded AND failures > 0
        ORDER BY key
        """,
        (saga_id, saga_id),
    ).all()
    inherited = connection.exec_driver_sql(
        "SELECT key FROM stepwell.journal"
        " WHERE saga_id = %s AND seq IS NULL AND kind NOT IN ('effect', 'reply') ORDER BY at",
        (saga_id,),
    )
    return Story(
        saga,
        json.loads(state),
        [Moment(*row) for row in journal],
        approvals.of_saga(connection, saga_id),
        [row._asdict() for row in retrying] if saga.status not in ("completed", "undone", "dismissed") else [],
        list(inherited.scalars()),
        forks.of_saga(connection, saga_id),
    )


def unfinished(connection: Connection) -> list[tuple[SagaSummary, bool]]:
    """Those that are marked or have not ended, newest first, each with whether it is open."""
    rows = connection.exec_driver_sql(
        """
        SELECT summary.*, saga.status IN ('running', 'undoing')
        FROM stepwell.sagas AS saga JOIN stepwell.saga_summaries AS summary USING (id)
        WHERE saga.status IN ('running', 'undoing') OR saga.attention <> '{}' ORDER BY saga.created_at DESC
        """
    )
    return [(SagaSummary(*row[:-1]), row[-1]) for row in rows]


def origin(connection: Connection, saga_id: str) -> Origin | None:
    row = connection.exec_driver_sql(
        """
        SELECT id, workflow_type, status, no_return, input_digest, task_queue, state_model, input,
               EXISTS (SELECT FROM stepwell.journal WHERE saga_id = sagas.id AND kind = 'recovery'), clock_timestamp()
        FROM stepwell.sagas LEFT JOIN stepwell.starts ON saga_id = id WHERE id = %s
        """,
        (saga_id,),
    ).first()
    return Origin(*row) if row else None


def writes(connection: Connection, saga_id: str) -> list[Write]:
    """Oldest first."""
    rows = connection.exec_driver_sql(
        """
        SELECT seq, key, name.channel, checkpoint->'channel_values'->name.channel, blobs.type, blobs.blob
        FROM stepwell.journal
        JOIN checkpoints ON (thread_id, checkpoint_ns, checkpoints.checkpoint_id) = (saga_id, '', journal.checkpoint_id)
        LEFT JOIN jsonb_array_elements_text(checkpoint->'updated_channels')
            WITH ORDINALITY AS name (channel, place) ON true
        LEFT JOIN checkpoint_blobs AS blobs ON (blobs.thread_id, blobs.checkpoint_ns, blobs.channel, blobs.version)
            = (saga_id, '', name.channel, checkpoint->'channel_versions'->>name.channel)
        WHERE saga_id = %s ORDER BY seq, place
        """,
        (saga_id,),
    )
    found: dict[int, Write] = {}
    for seq, key, channel, value, blob_type, blob in rows:
        write = found.setdefault(seq, Write(seq, key, {}, []))
        if blob_type:
            write.blobs.append(Blob(channel, blob_type, blob))
        elif channel is not None:
            write.inline[channel] = value
    return list(found.values())
