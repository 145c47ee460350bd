"""The two round trips of every commit: `claim` before the user's code, and `record` after it."""

import time
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from pydantic_core import from_json, to_json
from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.protocol.keys import COMPLETION
from stepwell.protocol.messages import SagaRef
from stepwell.store import journal
from stepwell.store.archive import Row
from stepwell.store.connection import SAVE_SETTINGS, SAVEPOINT, own
from stepwell.store.journal import Blob, CheckpointRows, Entry, SagaRow
from stepwell.store.keys import PayloadCipher
from stepwell.store.outbox import OutboxRow
from stepwell.store.pipeline import COMMIT, Statement
from stepwell.store.timeouts import settings_for

# The columns of a saga's row that `SagaRow` has just as they are.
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
    saga_row: SagaRow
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
    """Lock each saga and claim its key. Claims on one saga share its `SagaRow`.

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
        saga_row = heads[one.saga_id]
        if (one.saga_id, one.key) in ours or saga_row.retired:
            ours.discard((one.saga_id, one.key))
            found.append(Claimed(saga_row, None, asked_at))
        else:
            found.append(Claimed(saga_row, journal.read(connection, saga_row.id, one.key, saga_row.cipher), asked_at))
    return found


def _head(connection: Connection, row: dict[str, Any], calls: Sequence[str]) -> SagaRow:
    cipher = PayloadCipher(connection, row["id"])
    retired: Any = "forgotten" if row["is_forgotten"] else "archived" if row["archive"] else None
    cause = None if retired else row["cause"]
    return SagaRow(
        **{name: row[name] for name in _AS_THEY_ARE},
        cause=Cause(**cause | {"detail": cipher.unpack(cause["detail"])}) if cause else None,
        state=cipher.load(row["state"]),
        stored_state=row["state"],
        retired=retired,
        now=datetime.fromisoformat(row["updated_at"]),
        cipher=cipher,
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

    saga_row: SagaRow
    key: str
    entry: Entry
    events: Sequence[OutboxRow]
    rows: CheckpointRows
    saga: SagaRef


def record(connection: Connection, recordings: Sequence[Recording], *, commit: bool = True) -> None:
    heads = {one.saga_row.id: one.saga_row for one in recordings}
    starts = {one.saga_row.id: one for one in reversed(recordings) if one.saga.start}
    write = (
        "SELECT stepwell.record($1::text::integer, $2, $3, $4, $5, $6, $7)",
        str(len(recordings)),
        _rows([_saga_row(saga_row) for saga_row in heads.values()]),
        _rows([_journal_row(one) for one in recordings]),
        _rows([_checkpoint_row(one) for one in recordings]),
        _rows([_blob_row(one, blob) for one in recordings for blob in one.rows.blobs]),
        _rows([event for one in recordings for event in one.events]),
        _rows([_start_row(one) for one in starts.values()]),
    )
    own(connection).exchange([write, COMMIT] if commit else [write])


def _rows(rows: Sequence[object]) -> str | None:
    return to_json(rows).decode() if rows else None


def _saga_row(saga_row: SagaRow) -> Row:
    cause = saga_row.cause and vars(saga_row.cause) | {"detail": saga_row.cipher.pack(saga_row.cause.detail)}
    return {name: getattr(saga_row, name) for name in _AS_THEY_ARE} | {"cause": cause, "state": saga_row.stored_state}


def _journal_row(one: Recording) -> Row:
    saga_row, entry, checkpoint = one.saga_row, one.entry, one.rows.checkpoint
    return vars(entry) | {
        "saga_id": saga_row.id,
        "key": one.key,
        "seq": one.rows.metadata["sequence"],
        "checkpoint_id": checkpoint["id"],
        "at": checkpoint["ts"],
        "arguments": saga_row.cipher.dump(entry.arguments),
        "result": saga_row.cipher.dump(entry.result),
        "notes": saga_row.cipher.dump_optional(entry.notes),
    }


def _checkpoint_row(one: Recording) -> Row:
    return vars(one.rows) | {"saga_id": one.saga_row.id, "id": one.rows.checkpoint["id"], "blobs": None}


def _blob_row(one: Recording, blob: Blob) -> Row:
    version = one.rows.checkpoint["channel_versions"][blob.channel]
    return vars(blob) | {"saga_id": one.saga_row.id, "version": version, "data": b64encode(blob.data).decode()}


def _start_row(one: Recording) -> Row:
    saga_row, start = one.saga_row, one.saga.start
    assert start
    kept = saga_row.cipher.pack(start.input) if start.input else None
    return {"saga_id": saga_row.id, "task_queue": start.task_queue, "state_model": one.saga.state, "input": kept}
