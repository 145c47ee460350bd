"""The two round trips of every commit: `claim` before the user's code, and `record` after it.

Each calls the SQL function of the same name, `stepwell.claim` or `stepwell.record`, which the migrations define. Both
take a list, so that several keys can share one transaction.
"""

import time
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Literal, NamedTuple

from pydantic_core import from_json, to_json
from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.protocol.keys import COMPLETION
from stepwell.protocol.messages import SagaRef
from stepwell.store import journal, scope_archive
from stepwell.store.connection import SAVE_SETTINGS, SAVEPOINT, as_store_connection
from stepwell.store.journal import Blob, CheckpointRows, Entry, SagaRow
from stepwell.store.keys import PayloadCipher
from stepwell.store.outbox import OutboxRow
from stepwell.store.pipeline import COMMIT, Statement
from stepwell.store.scopes import ScopeRow
from stepwell.store.timeouts import timeouts_sql

Row = dict[str, Any]

# The columns of `stepwell.sagas` that need no conversion to or from the fields of `SagaRow`.
_PLAIN_COLUMNS = (
    "id", "input_digest", "status", "no_return", "pending", "attention", "seq", "checkpoint_id", "chain_key", "trace",
    "depth", "position", "channel_versions", "workflow_type", "format",
)  # fmt: skip


@dataclass(frozen=True)
class Claim:
    """A request to lock a saga and claim one of its journal keys. `stepwell.claim` reads the fields by name."""

    saga_id: str
    workflow_type: str
    key: str
    known: Sequence[str] = ()
    """The ids of checkpoints that the saga must have. If one is missing, the database has lost commits."""
    scopes: Sequence[str] = ()
    """The keys of the scopes whose rows are wanted."""


class Claimed(NamedTuple):
    """The result of one claim."""

    saga_row: SagaRow
    recorded: Entry | None
    """The earlier outcome, if the key was already taken."""
    lock_requested_ns: int
    """When the lock was requested, in nanoseconds since the epoch."""


def claim(
    connection: Connection,
    claims: Sequence[Claim],
    timeout: timedelta,
    *,
    for_locks: timedelta | None = None,
    for_user_code: bool = False,
) -> list[Claimed]:
    """Lock each saga's row and claim its key, and return one result for each claim, in order.

    Args:
        connection: A connection from `Database.run`.
        claims: The keys to claim. Claims on the same saga share one `SagaRow`.
        timeout: How long the transaction may run one statement, or sit idle.
        for_locks: How long to wait for a lock. By default it is four fifths of `timeout`.
        for_user_code: Also save the settings and set the savepoint, which spares a user's function a round trip.
    """
    completing = next((wanted.saga_id for wanted in claims if wanted.key == COMPLETION), None)
    settings = [timeouts_sql(timeout, for_locks)]
    if for_user_code:
        settings.append(SAVE_SETTINGS)
    # CASE makes Postgres apply the settings first, within the same statement, so the lock timeout covers the claim.
    query = f"SELECT CASE WHEN {' || '.join(settings)} IS NOT NULL THEN stepwell.claim($1, $2)::text END"
    statements: list[Statement] = [(query, _json_array(claims), completing)]
    if for_user_code:
        statements.append(SAVEPOINT)
    asked_at = time.time_ns()
    response = as_store_connection(connection).exchange(statements)
    as_store_connection(connection).is_ready_for_user_code = for_user_code
    rows, inserted, calls, scope_rows = from_json(response or "")
    saga_rows = {row["id"]: _parse_saga_row(connection, row, calls or ()) for row in rows}
    for row in scope_rows or ():
        saga_row, scope = saga_rows[row["saga_id"]], ScopeRow.parse(row)
        if scope.archive:
            scope_archive.restore_and_retry(connection, saga_row.id, scope.archive)
        saga_row.scopes[scope.key], saga_row.stored_scopes[scope.key] = scope, replace(scope)
    newly_claimed = set(map(tuple, inserted or ()))
    results = []
    for wanted in claims:
        saga_row = saga_rows[wanted.saga_id]
        if (wanted.saga_id, wanted.key) in newly_claimed or saga_row.retired:
            newly_claimed.discard((wanted.saga_id, wanted.key))
            recorded = None
        else:
            recorded = journal.read(connection, saga_row.id, wanted.key, saga_row.cipher)
        results.append(Claimed(saga_row, recorded, asked_at))
    return results


def _parse_saga_row(connection: Connection, row: dict[str, Any], calls: Sequence[str]) -> SagaRow:
    cipher = PayloadCipher(connection, row["id"])
    retired: Literal["archived", "forgotten"] | None = None
    if row["is_forgotten"]:
        retired = "forgotten"
    elif row["archive"]:
        retired = "archived"
    cause = None if retired else row["cause"]
    return SagaRow(
        **{name: row[name] for name in _PLAIN_COLUMNS},
        cause=Cause(**cause | {"detail": cipher.unpack(cause["detail"])}) if cause else None,
        state=cipher.load(row["state"]),
        stored_state=row["state"],
        retired=retired,
        now=datetime.fromisoformat(row["updated_at"]),
        cipher=cipher,
        installation=row["installation"],
        missing=row["missing"],
        calls=calls,
        handler_scopes=row["handler_scopes"] or {},
    )


def unclaim(connection: Connection, saga_id: str, key: str) -> None:
    """Release a key that this transaction has claimed and will not record."""
    connection.exec_driver_sql(
        "DELETE FROM stepwell.journal WHERE saga_id = %s AND key = %s AND outcome IS NULL", (saga_id, key)
    )


@dataclass(frozen=True)
class CommitRows:
    """Everything that is written for one key: its journal entry, its events, its checkpoint and the saga's row."""

    saga_row: SagaRow
    key: str
    entry: Entry
    events: Sequence[OutboxRow]
    rows: CheckpointRows
    saga: SagaRef
    scope: str
    """The scope whose entry it is."""


def record(connection: Connection, recordings: Sequence[CommitRows], *, commit: bool = True) -> None:
    """Write the recordings, whose keys this transaction has claimed, and by default commit in the same round trip."""
    saga_rows = {recording.saga_row.id: recording.saga_row for recording in recordings}
    # Reversed, so that each saga's first recording with a start is the one that is kept.
    starts = {recording.saga_row.id: recording for recording in reversed(recordings) if recording.saga.start}
    rows = (
        str(len(recordings)),
        _json_array([_saga_row(saga_row) for saga_row in saga_rows.values()]),
        _json_array([_journal_row(recording) for recording in recordings]),
        _json_array([_checkpoint_row(recording) for recording in recordings]),
        _json_array([_blob_row(recording, blob) for recording in recordings for blob in recording.rows.blobs]),
        _json_array([event for recording in recordings for event in recording.events]),
        _json_array([_start_row(recording) for recording in starts.values()]),
    )
    of_scopes = (
        _json_array([row for saga_row in saga_rows.values() for row in _changed_scopes(saga_row)]),
        _json_array([_scope_entry_row(recording) for recording in recordings if recording.scope]),
    )
    write: Statement = ("SELECT stepwell.record($1::text::integer, $2, $3, $4, $5, $6, $7)", *rows)
    if any(of_scopes):
        call = "SELECT stepwell.record_with_scopes($1::text::integer, $2, $3, $4, $5, $6, $7, $8, $9)"
        write = (call, *rows, *of_scopes)
    as_store_connection(connection).exchange([write, COMMIT] if commit else [write])


def _json_array(rows: Sequence[object]) -> str | None:
    """Return the rows as a JSON array, or `None` if there are none."""
    return to_json(rows).decode() if rows else None


def _saga_row(saga_row: SagaRow) -> Row:
    cause = saga_row.cause and vars(saga_row.cause) | {"detail": saga_row.cipher.pack(saga_row.cause.detail)}
    converted = {"cause": cause, "state": saga_row.stored_state, "handler_scopes": saga_row.handler_scopes or None}
    return {name: getattr(saga_row, name) for name in _PLAIN_COLUMNS} | converted


def _changed_scopes(saga_row: SagaRow) -> list[Row]:
    return [
        vars(scope) | {"saga_id": saga_row.id, "cause": scope.cause and replace(scope.cause, detail="")}
        for key, scope in saga_row.scopes.items()
        if scope != saga_row.stored_scopes.get(key)
    ]


def _scope_entry_row(recording: CommitRows) -> Row:
    return {"saga_id": recording.saga_row.id, "scope": recording.scope, "key": recording.key}


def _journal_row(recording: CommitRows) -> Row:
    """Return a row of `stepwell.journal`. Each field of `Entry` goes to the column of the same name."""
    saga_row, entry, checkpoint = recording.saga_row, recording.entry, recording.rows.checkpoint
    return vars(entry) | {
        "saga_id": saga_row.id,
        "key": recording.key,
        "seq": recording.rows.metadata["sequence"],
        "checkpoint_id": checkpoint["id"],
        "at": checkpoint["ts"],
        "arguments": saga_row.cipher.dump(entry.arguments),
        "result": saga_row.cipher.dump(entry.result),
        "notes": saga_row.cipher.dump_optional(entry.notes),
    }


def _checkpoint_row(recording: CommitRows) -> Row:
    return vars(recording.rows) | {
        "saga_id": recording.saga_row.id,
        "id": recording.rows.checkpoint["id"],
        "blobs": None,
    }


def _blob_row(recording: CommitRows, blob: Blob) -> Row:
    version = recording.rows.checkpoint["channel_versions"][blob.channel]
    return vars(blob) | {"saga_id": recording.saga_row.id, "version": version, "data": b64encode(blob.data).decode()}


def _start_row(recording: CommitRows) -> Row:
    saga_row, start = recording.saga_row, recording.saga.start
    assert start
    stored_input = saga_row.cipher.pack(start.input) if start.input else None
    return {
        "saga_id": saga_row.id,
        "task_queue": start.task_queue,
        "state_model": recording.saga.state,
        "input": stored_input,
    }
