"""The two round trips of every commit: `claim` before the user's code, and `record` after it."""

import time
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from pydantic_core import from_json, to_json
from sqlalchemy import Connection

from stepwell.protocol import COMPLETION, Cause, SagaRef
from stepwell.store import journal
from stepwell.store.connection import SAVE_SETTINGS, SAVEPOINT, own
from stepwell.store.dossier import Row
from stepwell.store.journal import Blob, CheckpointRows, Entry, Head
from stepwell.store.keys import Box
from stepwell.store.outbox import OutboxRow
from stepwell.store.patience import settings_for
from stepwell.store.pipeline import COMMIT, Statement

# The columns of a saga's row that `Head` has just as they are.
_AS_THEY_ARE = (
    "id", "input_digest", "status", "no_return", "pending", "attention", "seq", "checkpoint_id", "chain_key", "trace",
    "depth", "position", "channel_versions", "workflow_type",
)  # fmt: skip


@dataclass(frozen=True)
class Claim:
    saga_id: str
    workflow_type: str
    key: str
    known: Sequence[str] = ()
    """Checkpoints that the saga must have."""


class Claimed(NamedTuple):
    head: Head
    recorded: Entry | None
    """If the key was taken."""
    asked_at: int
    """In nanoseconds."""


def claim(
    connection: Connection,
    claims: Sequence[Claim],
    patience: timedelta,
    *,
    for_locks: timedelta | None = None,
    for_user_code: bool = False,
) -> list[Claimed]:
    """Lock each saga and claim its key. Claims on one saga share its `Head`.

    `for_user_code` saves the round trip that a user's function would need before it is called.
    """
    completing = next((one.saga_id for one in claims if one.key == COMPLETION), None)
    settings = [settings_for(patience, for_locks), *[SAVE_SETTINGS] * for_user_code]
    # CASE makes the settings come first, in the same statement. The lock timeout applies at once.
    query = f"SELECT CASE WHEN {' || '.join(settings)} IS NOT NULL THEN stepwell.claim($1, $2)::text END"
    statements: list[Statement] = [(query, _rows(claims), completing)]
    asked_at = time.time_ns()
    answer = own(connection).exchange([*statements, SAVEPOINT] if for_user_code else statements)
    own(connection).is_ready_for_user_code = for_user_code
    rows, inserted, calls = from_json(answer or "")
    heads = {row["id"]: _head(connection, row, calls or ()) for row in rows}
    ours, found = set(map(tuple, inserted or ())), []
    for one in claims:
        head = heads[one.saga_id]
        if (one.saga_id, one.key) in ours or head.retired:
            ours.discard((one.saga_id, one.key))
            found.append(Claimed(head, None, asked_at))
        else:
            found.append(Claimed(head, journal.read(connection, head.id, one.key, head.box), asked_at))
    return found


def _head(connection: Connection, row: dict[str, Any], calls: Sequence[str]) -> Head:
    box = Box(connection, row["id"])
    retired: Any = "forgotten" if row["is_forgotten"] else "archived" if row["archive"] else None
    cause = None if retired else row["cause"]
    return Head(
        **{name: row[name] for name in _AS_THEY_ARE},
        cause=Cause(**cause | {"detail": box.unpack(cause["detail"])}) if cause else None,
        state=box.load(row["state"]),
        stored_state=row["state"],
        retired=retired,
        now=datetime.fromisoformat(row["updated_at"]),
        box=box,
        installation=row["installation"],
        missing=row["missing"],
        calls=calls,
    )


def unclaim(connection: Connection, saga_id: str, key: str) -> None:
    connection.exec_driver_sql(
        "DELETE FROM stepwell.journal WHERE saga_id = %s AND key = %s AND outcome IS NULL", (saga_id, key)
    )


@dataclass(frozen=True)
class Recording:
    """All that one key writes."""

    head: Head
    key: str
    entry: Entry
    events: Sequence[OutboxRow]
    rows: CheckpointRows
    saga: SagaRef


def record(connection: Connection, recordings: Sequence[Recording], *, commit: bool = True) -> None:
    heads = {one.head.id: one.head for one in recordings}
    starts = {one.head.id: one for one in reversed(recordings) if one.saga.start}
    write = (
        "SELECT stepwell.record($1::text::integer, $2, $3, $4, $5, $6, $7)",
        str(len(recordings)),
        _rows([_saga_row(head) for head in heads.values()]),
        _rows([_journal_row(one) for one in recordings]),
        _rows([_checkpoint_row(one) for one in recordings]),
        _rows([_blob_row(one, blob) for one in recordings for blob in one.rows.blobs]),
        _rows([event for one in recordings for event in one.events]),
        _rows([_start_row(one) for one in starts.values()]),
    )
    own(connection).exchange([write, COMMIT] if commit else [write])


def _rows(rows: Sequence[object]) -> str | None:
    return to_json(rows).decode() if rows else None


def _saga_row(head: Head) -> Row:
    cause = head.cause and vars(head.cause) | {"detail": head.box.pack(head.cause.detail)}
    return {name: getattr(head, name) for name in _AS_THEY_ARE} | {"cause": cause, "state": head.stored_state}


def _journal_row(one: Recording) -> Row:
    head, entry, checkpoint = one.head, one.entry, one.rows.checkpoint
    return vars(entry) | {
        "saga_id": head.id,
        "key": one.key,
        "seq": one.rows.metadata["sequence"],
        "checkpoint_id": checkpoint["id"],
        "at": checkpoint["ts"],
        "arguments": head.box.dump(entry.arguments),
        "result": head.box.dump(entry.result),
        "notes": head.box.dump_optional(entry.notes),
    }


def _checkpoint_row(one: Recording) -> Row:
    return vars(one.rows) | {"saga_id": one.head.id, "id": one.rows.checkpoint["id"], "blobs": None}


def _blob_row(one: Recording, blob: Blob) -> Row:
    version = one.rows.checkpoint["channel_versions"][blob.channel]
    return vars(blob) | {"saga_id": one.head.id, "version": version, "data": b64encode(blob.data).decode()}


def _start_row(one: Recording) -> Row:
    head, start = one.head, one.saga.start
    assert start
    kept = head.box.pack(start.input) if start.input else None
    return {"saga_id": head.id, "task_queue": start.task_queue, "state_model": one.saga.state, "input": kept}
