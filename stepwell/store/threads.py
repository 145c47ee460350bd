"""The rows of a LangGraph thread, in LangGraph's own tables. `graph_runs.save` writes them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from pydantic_core import from_json
from sqlalchemy import Connection

from stepwell.payloads.packing import PACKED_TYPE_PREFIX
from stepwell.protocol.values import as_text
from stepwell.store.keys import PayloadCipher

RUN_FIELD = "stepwell_run"
"""The field of a checkpoint's metadata that has the journal key of the run that wrote it."""
SAGA_FIELD = "stepwell_saga"
"""The field that has the id of that run's saga."""
UNDO_FIELD = "stepwell_undo"
"""The field that is true in a checkpoint which restores the state from before that run."""


@dataclass(frozen=True)
class ChannelRow:
    """One version of a channel's value: a row of `checkpoint_blobs`."""

    thread_id: str
    namespace: str
    channel: str
    version: str
    type: str
    data: bytes


@dataclass(frozen=True)
class WriteRow:
    """One write of a task: a row of `checkpoint_writes`."""

    thread_id: str
    namespace: str
    checkpoint_id: str
    task_id: str
    task_path: str
    index: int
    channel: str
    type: str
    data: bytes


@dataclass(frozen=True)
class CheckpointRow:
    """A row of `checkpoints`, with the channels that it is the first to have or, once it is read, with all of them."""

    thread_id: str
    namespace: str
    id: str
    parent_id: str | None
    checkpoint: dict[str, Any]
    metadata: dict[str, Any]
    channels: list[ChannelRow] = field(default_factory=list)


@dataclass(frozen=True)
class Search:
    """Which checkpoints to read. A field that is `None` matches any."""

    thread_id: str | None = None
    namespace: str | None = None
    id: str | None = None
    before: str | None = None
    metadata: Mapping[str, Any] | None = None
    limit: int | None = None

    def matches(self, row: CheckpointRow) -> bool:
        """Return whether this asks for a checkpoint that is not in the database yet."""
        wanted = {"thread_id": self.thread_id, "namespace": self.namespace, "id": self.id}
        if any(value not in (None, getattr(row, name)) for name, value in wanted.items()):
            return False
        has_metadata = all(row.metadata.get(name) == value for name, value in (self.metadata or {}).items())
        return has_metadata and (self.before is None or row.id < self.before)


ValueRow = TypeVar("ValueRow", ChannelRow, WriteRow)

_CONDITIONS = {
    "thread_id": "thread_id = %(thread_id)s",
    "namespace": "checkpoint_ns = %(namespace)s",
    "id": "checkpoint_id = %(id)s",
    "before": "checkpoint_id < %(before)s",
    "metadata": "metadata @> %(metadata)s::text::jsonb",
}


def key_owner(thread_id: str) -> str:
    """Return whose encryption key a thread's values are under. A thread outlives sagas, so it has its own."""
    return f"thread\n{thread_id}"


def packed(cipher: PayloadCipher, row: ValueRow) -> ValueRow:
    """Return a row with its value encrypted or offloaded, if the vault calls for either."""
    if not cipher.vault.needs_packing(len(row.data)):
        return row
    return replace(row, type=PACKED_TYPE_PREFIX + row.type, data=cipher.vault.pack(row.data, cipher.own_key()))


def _unpacked(cipher: PayloadCipher, kind: str, stored: str | None) -> tuple[str, bytes]:
    data = bytes.fromhex(stored or "")
    if not kind.startswith(PACKED_TYPE_PREFIX):
        return kind, data
    return kind.removeprefix(PACKED_TYPE_PREFIX), cipher.vault.unpack(data, cipher.key_by_id)


def read(connection: Connection, search: Search) -> list[tuple[CheckpointRow, list[WriteRow]]]:
    """Return checkpoints, newest first, each with the writes of the tasks that ran from it."""
    wanted = vars(search) | {"metadata": as_text(search.metadata) if search.metadata else None}
    conditions = " AND ".join(sql for name, sql in _CONDITIONS.items() if wanted[name] is not None) or "true"
    found = connection.exec_driver_sql(
        f"""
        SELECT json_build_array(thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata, (
            SELECT json_agg(ARRAY[channel, version, type, encode(blob, 'hex')])
            FROM jsonb_each_text(checkpoint->'channel_versions') AS current, LATERAL (
                SELECT * FROM checkpoint_blobs
                WHERE (thread_id, checkpoint_ns, channel, version)
                    = (saved.thread_id, saved.checkpoint_ns, current.key, current.value)
                OFFSET 0
            ) AS blob
        ), (
            SELECT json_agg(json_build_array(task_id, task_path, idx, channel, type, encode(blob, 'hex')))
            FROM checkpoint_writes
            WHERE (thread_id, checkpoint_ns, checkpoint_id)
                = (saved.thread_id, saved.checkpoint_ns, saved.checkpoint_id)
        ))::text
        FROM (SELECT * FROM checkpoints WHERE {conditions} ORDER BY checkpoint_id DESC LIMIT %(limit)s) AS saved
        ORDER BY checkpoint_id DESC
        """,
        wanted,
    )
    cipher = PayloadCipher(connection)
    return [_parse(cipher, *from_json(text)) for text in found.scalars().all()]


def _parse(
    cipher: PayloadCipher,
    thread_id: str,
    namespace: str,
    checkpoint_id: str,
    parent_id: str | None,
    checkpoint: dict[str, Any],
    metadata: dict[str, Any],
    channels: list[list[Any]] | None,
    writes: list[list[Any]] | None,
) -> tuple[CheckpointRow, list[WriteRow]]:
    channel_rows = [
        ChannelRow(thread_id, namespace, channel, version, *_unpacked(cipher, kind, data))
        for channel, version, kind, data in channels or ()
    ]
    write_rows = [
        WriteRow(thread_id, namespace, checkpoint_id, task_id, path, index, channel, *_unpacked(cipher, kind, data))
        for task_id, path, index, channel, kind, data in writes or ()
    ]
    write_rows.sort(key=lambda row: (row.task_path, row.task_id, row.index))
    return CheckpointRow(thread_id, namespace, checkpoint_id, parent_id, checkpoint, metadata, channel_rows), write_rows


def latest(connection: Connection, thread_id: str, namespace: str = "") -> tuple[str, dict[str, Any]] | None:
    """Return the id and the metadata of a thread's latest checkpoint, if it has any."""
    query = """
        SELECT checkpoint_id, metadata::text FROM checkpoints WHERE thread_id = %s AND checkpoint_ns = %s
        ORDER BY checkpoint_id DESC LIMIT 1
    """
    row = connection.exec_driver_sql(query, (thread_id, namespace)).first()
    return (row[0], from_json(row[1])) if row else None


def writer_after(connection: Connection, thread_id: str, checkpoint_id: str) -> str | None:
    """Return the saga of the first later checkpoint that no undo has taken back, or "" if Stepwell did not write it."""
    query = f"""
        WITH later AS (
            SELECT checkpoint_id AS id, metadata->>'{SAGA_FIELD}' AS saga, metadata->>'{RUN_FIELD}' AS run,
                   metadata ? '{UNDO_FIELD}' AS is_undo
            FROM checkpoints WHERE thread_id = %s AND checkpoint_ns = '' AND checkpoint_id > %s
        ), undone AS (
            SELECT min(id) AS first, max(id) AS last FROM later GROUP BY saga, run HAVING bool_or(is_undo)
        )
        SELECT coalesce(saga, '') FROM later WHERE NOT EXISTS (SELECT FROM undone WHERE id BETWEEN first AND last)
        ORDER BY id LIMIT 1
    """
    return connection.exec_driver_sql(query, (thread_id, checkpoint_id)).scalar()


def first_of_run(connection: Connection, thread_id: str, saga_id: str, run: str) -> dict[str, str]:
    """Return the id of a run's first checkpoint in each namespace that outlives it.

    Those are the graph's own, and those of subgraphs with `checkpointer=True`. Any other has a task's id in its name.
    """
    query = f"""
        SELECT checkpoint_ns, min(checkpoint_id) FROM checkpoints
        WHERE thread_id = %s AND strpos(checkpoint_ns, ':') = 0
          AND metadata->>'{SAGA_FIELD}' = %s AND metadata->>'{RUN_FIELD}' = %s
        GROUP BY checkpoint_ns
    """
    return {row[0]: row[1] for row in connection.exec_driver_sql(query, (thread_id, saga_id, run))}


def append_copy(connection: Connection, copy: CheckpointRow, *, of_last_before: str) -> None:
    """Add a checkpoint with the state and the parent of an earlier one. With no earlier one, it is `copy` as it is.

    It is a sibling of that checkpoint and not its child, since a `DeltaChannel` replays the writes of its ancestors.
    """
    connection.exec_driver_sql(
        """
        INSERT INTO checkpoints (thread_id, checkpoint_ns, checkpoint_id, parent_checkpoint_id, checkpoint, metadata)
        SELECT %(thread)s::text, %(namespace)s::text, %(id)s::text, earlier.parent_checkpoint_id,
               coalesce(earlier.checkpoint, own) || jsonb_build_object('id', own->'id', 'ts', own->'ts'),
               coalesce(earlier.metadata, '{}') || %(metadata)s::text::jsonb
        FROM (SELECT %(checkpoint)s::text::jsonb) AS given (own) LEFT JOIN (
            SELECT * FROM checkpoints
            WHERE thread_id = %(thread)s AND checkpoint_ns = %(namespace)s AND checkpoint_id < %(before)s
            ORDER BY checkpoint_id DESC LIMIT 1
        ) AS earlier ON true
        """,
        {
            "thread": copy.thread_id,
            "namespace": copy.namespace,
            "id": copy.id,
            "checkpoint": as_text(copy.checkpoint),
            "metadata": as_text(copy.metadata),
            "before": of_last_before,
        },
    )
