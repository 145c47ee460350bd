"""The two statements around every commit: `claim` before the user's code, and `record` after it."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any, Literal

from sqlalchemy import Connection

from stepwell.errors import StepwellError
from stepwell.protocol import Cause, SagaRef
from stepwell.store.keys import Box
from stepwell.store.outbox import INSERT_EVENTS, OutboxRow, events_parameter
from stepwell.store.patience import SET_PATIENCE, patience_parameters
from stepwell.values import Json, as_text

PACKED_BLOB = "stepwell"
"""The type of a checkpoint's blob that is packed JSON."""


@dataclass
class Head:
    """A saga's row. It is locked while this is in use, and `record` writes it back."""

    id: str
    input_digest: str | None
    status: Literal["mirrored", "running", "completed", "undoing", "undone", "dismissed"]
    no_return: str | None
    """The key of the point of no return, once that has committed."""
    cause: Cause | None
    pending: dict[str, str]
    """The approvals, requests and effects that are open: their names by id."""
    attention: dict[str, str]
    """What a person should look at, by journal key."""
    seq: int
    state: dict[str, Json]
    channel_versions: dict[str, str]
    checkpoint_id: str | None
    chain_key: str | None
    trace: str | None
    depth: int
    retired: Literal["archived", "forgotten"] | None
    """Then its values are not to be had, and nothing more is committed."""
    now: datetime
    box: Box
    stored_state: str
    """`state` as its column has it."""

    @property
    def has_ended(self) -> bool:
        return self.status in ("completed", "undone", "dismissed")


Kind = Literal[
    "step", "reservation", "effect", "request", "reply", "undo", "standing", "approval", "decision", "lease",
    "state", "checkpoint", "attention", "resolution", "recovery", "fork", "saga",
]  # fmt: skip


@dataclass(frozen=True)
class Entry:
    """What one key came to. Unless it committed, `result` is its `Cause`."""

    kind: Kind
    name: str
    outcome: Literal["committed", "refused", "failed"] = "committed"
    arguments: Json = None
    result: Json = None
    version: int | None = None
    has_undo: bool = False
    is_final: bool = False
    """A request or an effect that is a point of no return."""
    inherited_from: str | None = None
    """In a fork, the saga that really ran it."""


@dataclass(frozen=True)
class Blob:
    channel: str
    type: str
    data: bytes


@dataclass(frozen=True)
class CheckpointRows:
    """One checkpoint, as LangGraph's tables hold it."""

    parent_id: str | None
    checkpoint: dict[str, Any]
    metadata: dict[str, Any]
    blobs: Sequence[Blob]


# The upsert waits for the saga's lock and then sees its latest row. The journal's primary key decides the claim.
_CLAIM = f"""
WITH saga AS (
    INSERT INTO stepwell.sagas (id, workflow_type) VALUES (%(saga)s, %(workflow_type)s)
    ON CONFLICT (id) DO UPDATE SET updated_at = clock_timestamp()
    RETURNING *
), claim AS (
    INSERT INTO stepwell.journal (saga_id, key) SELECT id, %(key)s FROM saga
    ON CONFLICT DO NOTHING
    RETURNING key
)
SELECT input_digest, status, no_return, cause::text, pending::text, attention::text, seq, state,
       channel_versions::text, checkpoint_id, chain_key, trace, depth, archive, is_forgotten, updated_at,
       EXISTS (SELECT FROM claim) AS claimed,
       {SET_PATIENCE}
FROM saga
"""


def claim(
    connection: Connection, saga_id: str, workflow_type: str, key: str, patience: timedelta
) -> tuple[Head, Entry | None]:
    """Lock the saga and claim the key. If the key was taken, give what it recorded."""
    parameters = {"saga": saga_id, "workflow_type": workflow_type, "key": key} | patience_parameters(patience)
    row = connection.exec_driver_sql(_CLAIM, parameters).one()
    box = Box(connection, saga_id)
    retired: Any = "forgotten" if row.is_forgotten else "archived" if row.archive else None
    cause = json.loads(row.cause) if row.cause and not retired else None
    head = Head(
        id=saga_id,
        input_digest=row.input_digest,
        status=row.status,
        no_return=row.no_return,
        cause=Cause(**cause | {"detail": box.unpack(cause["detail"])}) if cause else None,
        pending=json.loads(row.pending),
        attention=json.loads(row.attention),
        seq=row.seq,
        state=box.load(row.state),
        channel_versions=json.loads(row.channel_versions),
        checkpoint_id=row.checkpoint_id,
        chain_key=row.chain_key,
        trace=row.trace,
        depth=row.depth,
        retired=retired,
        now=row.updated_at,
        box=box,
        stored_state=row.state,
    )
    return head, None if row.claimed or retired else read(connection, saga_id, key, box)


def unclaim(connection: Connection, saga_id: str, key: str) -> None:
    connection.exec_driver_sql(
        "DELETE FROM stepwell.journal WHERE saga_id = %s AND key = %s AND outcome IS NULL", (saga_id, key)
    )


def has(connection: Connection, saga_id: str, key: str) -> bool:
    query = "SELECT EXISTS (SELECT FROM stepwell.journal WHERE saga_id = %s AND key = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id, key)).scalar())


# An irreversible effect that was passed over, or a request that was never carried out, has such a key too.
WAS_UNDONE = """EXISTS (
    SELECT FROM stepwell.journal
    WHERE saga_id = {saga} AND key = 'undo:' || {key} AND kind = 'undo' AND name <> 'nothing'
)"""


def was_undone(connection: Connection, saga_id: str, key: str) -> bool:
    return bool(connection.exec_driver_sql("SELECT " + WAS_UNDONE.format(saga="%s", key="%s"), (saga_id, key)).scalar())


def read(connection: Connection, saga_id: str, key: str, box: Box | None = None) -> Entry:
    kind, name, outcome, arguments, result, *others = connection.exec_driver_sql(
        "SELECT kind, name, outcome, arguments, result, version, has_undo, is_final, inherited_from"
        " FROM stepwell.journal WHERE saga_id = %s AND key = %s",
        (saga_id, key),
    ).one()
    box = box or Box(connection)
    return Entry(kind, name, outcome, box.load(arguments), box.load(result), *others)


_RECORD = f"""
WITH saga AS (
    UPDATE stepwell.sagas
    SET input_digest = %(input_digest)s, status = %(status)s, no_return = %(no_return)s, cause = %(cause)s::jsonb,
        pending = %(pending)s::jsonb, attention = %(attention)s::jsonb, seq = %(seq)s, state = %(state)s,
        channel_versions = %(channel_versions)s::jsonb, checkpoint_id = %(checkpoint_id)s, chain_key = %(chain_key)s,
        trace = %(trace)s, depth = %(depth)s
    WHERE id = %(saga)s
), events AS (
    {INSERT_EVENTS}
), start AS (
    INSERT INTO stepwell.starts AS known SELECT %(saga)s, %(task_queue)s::text, %(state_model)s::text, %(input)s::text
    WHERE %(task_queue)s::text IS NOT NULL
    ON CONFLICT (saga_id) DO UPDATE SET input = excluded.input WHERE known.input IS NULL
), blobs AS (
    INSERT INTO checkpoint_blobs (thread_id, checkpoint_ns, channel, version, type, blob)
    SELECT %(saga)s, '', channel, %(channel_versions)s::jsonb->>channel, type, data
    FROM unnest(%(blob_channels)s::text[], %(blob_types)s::text[], %(blob_data)b::bytea[]) AS b (channel, type, data)
), checkpoint AS (
    INSERT INTO checkpoints (thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata)
    VALUES (%(saga)s, '', %(checkpoint_id)s, %(parent_id)s, %(checkpoint)s::jsonb, %(metadata)s::jsonb)
)
UPDATE stepwell.journal
SET seq = %(seq)s, kind = %(kind)s, name = %(name)s, version = %(version)s, outcome = %(outcome)s,
    has_undo = %(has_undo)s, arguments = %(arguments)s, result = %(result)s, checkpoint_id = %(checkpoint_id)s,
    is_final = %(is_final)s, at = %(now)s
WHERE saga_id = %(saga)s AND key = %(key)s AND outcome IS NULL
"""


def record(
    connection: Connection,
    head: Head,
    key: str,
    entry: Entry,
    events: Sequence[OutboxRow],
    rows: CheckpointRows,
    saga: SagaRef,
) -> None:
    """Fill in the claimed journal row, and write the events, the checkpoint and the saga's row with it."""
    box = head.box
    written = connection.exec_driver_sql(
        _RECORD,
        {
            "saga": head.id,
            "input_digest": head.input_digest,
            "status": head.status,
            "no_return": head.no_return,
            "cause": as_text(asdict(head.cause) | {"detail": box.pack(head.cause.detail)}) if head.cause else None,
            "pending": as_text(head.pending),
            "attention": as_text(head.attention),
            "seq": head.seq,
            "state": head.stored_state,
            "trace": head.trace,
            "depth": head.depth,
            "channel_versions": as_text(head.channel_versions),
            "checkpoint_id": head.checkpoint_id,
            "chain_key": head.chain_key,
            "now": head.now,
            "task_queue": saga.start.task_queue if saga.start else None,
            "state_model": saga.state,
            "input": box.pack(saga.start.input) if saga.start and saga.start.input else None,
            "events": events_parameter(events),
            "blob_channels": [blob.channel for blob in rows.blobs],
            "blob_types": [blob.type for blob in rows.blobs],
            "blob_data": [blob.data for blob in rows.blobs],
            "parent_id": rows.parent_id,
            "checkpoint": as_text(rows.checkpoint),
            "metadata": as_text(rows.metadata),
            "key": key,
            "kind": entry.kind,
            "name": entry.name,
            "version": entry.version,
            "outcome": entry.outcome,
            "has_undo": entry.has_undo,
            "is_final": entry.is_final,
            "arguments": box.dump(entry.arguments),
            "result": box.dump(entry.result),
        },
    )
    if written.rowcount != 1:
        raise StepwellError("it rolled back the transaction that Stepwell had opened for it")


@dataclass(frozen=True)
class Standing:
    """A step, a request or an effect that has, or may have, taken place and has not been undone."""

    key: str
    seq: int
    name: str


def standing_steps(
    connection: Connection,
    saga_id: str,
    undoable: Sequence[str] | None,
    *,
    before: int | None = None,
    limit: int | None,
) -> list[Standing]:
    """Newest first, those that had an undo when they ran or are named in `undoable` now; with `None`, all.

    An effect whose outcome is unknown stands until that is settled. What a fork inherited has no `seq`, and never does.
    """
    rows = connection.exec_driver_sql(
        """
        SELECT key, seq, name FROM stepwell.journal AS step,
        LATERAL (
            SELECT CASE WHEN step.kind = 'reservation' THEN coalesce((
                SELECT outcome FROM stepwell.journal WHERE saga_id = %(saga)s AND key = 'reply:' || step.key
            ), 'unknown') ELSE 'committed' END AS outcome
        ) AS came_to
        WHERE saga_id = %(saga)s AND kind IN ('step', 'request', 'reservation') AND step.outcome = 'committed'
          AND key !~ '^undo-[0-9]+:' AND came_to.outcome IN ('committed', 'unknown')
          AND (has_undo OR came_to.outcome = 'unknown' OR coalesce(name = ANY(%(undoable)s::text[]), true))
          AND seq < coalesce(%(before)s::integer, seq + 1)
          AND (SELECT key FROM stepwell.journal WHERE saga_id = %(saga)s AND key = 'undo:' || step.key) IS NULL
        ORDER BY seq DESC LIMIT %(limit)s
        """,
        {"saga": saga_id, "undoable": None if undoable is None else list(undoable), "before": before, "limit": limit},
    )
    return [Standing(*row) for row in rows]


def undo_report(connection: Connection, saga_id: str) -> dict[str, list[str]]:
    """By name, what was `undone` and which irreversible effects are left `standing`. Its subtasks' count too."""
    query = """
        WITH RECURSIVE family (id) AS (
            SELECT %s::text UNION SELECT subtask_id FROM stepwell.requests JOIN family ON saga_id = family.id
        )
        SELECT kind, substring(key FROM '^undo:([^#@]*)') FROM stepwell.journal JOIN family ON saga_id = family.id
        WHERE kind IN ('undo', 'standing') AND name <> 'nothing' AND key NOT LIKE 'undo:request:subtask@%%' ORDER BY at
    """
    rows = connection.exec_driver_sql(query, (saga_id,)).all()
    return {
        "undone": list(dict.fromkeys(name for kind, name in rows if kind == "undo")),
        "standing": [name for kind, name in reversed(rows) if kind == "standing"],
    }


def other_final_call(connection: Connection, saga_id: str, key: str) -> str | None:
    """Another request or effect that is a point of no return, and that has been carried out or still may be."""
    return connection.exec_driver_sql(
        """
        SELECT key FROM stepwell.journal AS call
        WHERE saga_id = %(saga)s AND key <> %(key)s AND is_final
          AND NOT EXISTS (
              SELECT FROM stepwell.journal
              WHERE saga_id = %(saga)s AND key = 'reply:' || call.key AND outcome <> 'committed'
          )
        ORDER BY seq LIMIT 1
        """,
        {"saga": saga_id, "key": key},
    ).scalar()


def count_failure(connection: Connection, saga_id: str, key: str, message: str) -> int:
    """Commit one more failed attempt, and give the number so far."""
    count: int = connection.exec_driver_sql(
        """
        INSERT INTO stepwell.failures AS known VALUES (%s, %s, 1, %s)
        ON CONFLICT (saga_id, key) DO UPDATE SET count = known.count + 1, message = excluded.message
        RETURNING count
        """,
        (saga_id, key, message),
    ).scalar_one()
    connection.commit()
    return count
