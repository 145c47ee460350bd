"""The rows of `stepwell.journal` and `stepwell.sagas`, and the queries that read the journal.

The journal has one row for each key of a saga, which holds the outcome of that call. `committing.py` writes it.

To add a column to the journal:

1. Add a migration in `migrations/versions/`. It adds the column, and replaces the SQL function `stepwell.record`,
   whose `UPDATE stepwell.journal` lists each column. `0002_user_code.sql` does both for `notes`. The column must
   allow NULL: a claim inserts only the key, and neither older workers nor older archives have a value for it.
2. Add a field of the same name, with a default, to `Entry` below. `committing._journal_row` sends every field.
3. Add the column to `_ENTRY_COLUMNS` below.
4. Add it to both column lists in `forks.inherit`, if a fork should copy it.
5. If it holds users' data, it must be encrypted and erasable, as `result` is. Pass it through the cipher in
   `committing._journal_row` and in `_parse_entry`, list it in `forks._ENCRYPTED_COLUMNS`, and blank it in
   `archive.mark_forgotten`.
6. If the audit should notice a change to it, add it to the hashed facts in `execution/checkpoint_bridge.py`, only when
   it is set, and to `_METADATA_KEY_BY_COLUMN` in `ops/audit.py`.
7. To show it to operators, read it in `stepwell/ops/history.py`. Rows from older archives lack the column.

Archiving and restoring copy whole rows, so they need no change.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.protocol.keys import OUTERMOST, scope_in, step_name_in
from stepwell.protocol.values import Json
from stepwell.store.keys import PayloadCipher
from stepwell.store.scopes import ScopeRow


@dataclass
class SagaRow:
    """A saga's row in `stepwell.sagas`. It is locked while this object is in use, and written back by the commit."""

    id: str
    workflow_type: str
    input_digest: str | None
    status: Literal["mirrored", "running", "completed", "undoing", "undone", "dismissed"]
    """`mirrored` means that the workflow only writes checkpoints, and has not begun a saga."""
    no_return: str | None
    """The key of the point of no return, once that has committed."""
    cause: Cause | None
    """Why the saga is being undone, or was undone."""
    pending: dict[str, str]
    """The names of the open approvals, requests and effects, by id."""
    attention: dict[str, str]
    """The problems that need manual action, by journal key."""
    seq: int
    """The sequence number of the latest commit."""
    state: dict[str, Json]
    channel_versions: dict[str, str]
    checkpoint_id: str | None
    chain_key: str | None
    """The idempotency key of the latest checkpoint, which is the end of the hash chain."""
    trace: str | None
    """The W3C traceparent of the saga's first span."""
    depth: int
    """The number of rounds of undoing: the saga's own, and each recovery's."""
    position: list[int] | None
    """The latest `SagaRef.position` that has committed. A fork has none until it diverges from its parent."""
    retired: Literal["archived", "forgotten"] | None
    """Set if the saga was archived or forgotten. Its values are then unavailable, and it commits nothing."""
    now: datetime
    """The database's time when the row was locked."""
    cipher: PayloadCipher
    stored_state: str
    """`state` as it is stored in its column: JSON, which may be packed."""
    installation: str | None = None
    missing: Sequence[str] = ()
    """The checkpoint ids that the claims expected and that the database does not have."""
    calls: Sequence[str] = ()
    """The keys of the saga's steps, effects and requests. It is filled only when completion is claimed in format 1."""
    format: int = 1
    """It is 2 once the saga uses something that older workers do not know, such as a scope."""
    handler_scopes: dict[str, str] = field(default_factory=dict)
    """The open scopes that message handlers began, each with its message's id."""
    scopes: dict[str, ScopeRow] = field(default_factory=dict)
    """The scopes that the claims named, and those around them. Changes to them are written by the commit too."""
    stored_scopes: dict[str, ScopeRow] = field(default_factory=dict)
    """`scopes` as they were read."""

    @property
    def has_ended(self) -> bool:
        """Whether the saga has reached a final status."""
        return self.status in ("completed", "undone", "dismissed")


Outcome = Literal["committed", "refused", "failed"]
Kind = Literal[
    "step", "reservation", "effect", "request", "reply", "undo", "standing", "approval", "decision", "lease",
    "state", "checkpoint", "attention", "resolution", "recovery", "fork", "saga", "scope", "loss",
    "terms", "submission", "approver", "discarded", "round", "agent", "messages",
]  # fmt: skip


@dataclass(frozen=True)
class Entry:
    """The recorded outcome of one call: a row of the journal."""

    kind: Kind
    name: str
    outcome: Outcome = "committed"
    arguments: Json = None
    result: Json = None
    """What the call returned or, if it was refused or failed, its `Cause`."""
    version: int | None = None
    has_undo: bool = False
    is_final: bool = False
    """Whether this request or effect is a point of no return."""
    inherited_from: str | None = None
    """For a row that a fork copied, the id of the saga that ran the call."""
    notes: Json = None
    """Details that plain JSON loses, under the keys `arguments`, `defaults`, `result`, `error` and `undo`.

    The key `message` has the id of the message whose handler made the call, and `node` has the names of the
    graph's nodes and tasks, or of the agent and its tool, in which it was made. `within` has the key of the
    agent's tool call that made it.
    """


@dataclass(frozen=True)
class Blob:
    """One channel's value, as a row of LangGraph's `checkpoint_blobs`."""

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


def has(connection: Connection, saga_id: str, key: str) -> bool:
    """Return whether the key has been claimed or recorded."""
    query = "SELECT EXISTS (SELECT FROM stepwell.journal WHERE saga_id = %s AND key = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id, key)).scalar())


def keys_of(connection: Connection, saga_id: str) -> set[str]:
    """Return the keys for which the saga has a recorded outcome."""
    query = "SELECT key FROM stepwell.journal WHERE saga_id = %s AND outcome IS NOT NULL"
    return set(connection.exec_driver_sql(query, (saga_id,)).scalars())


def missing_commits(connection: Connection, saga_id: str, checkpoints: Collection[str]) -> set[str]:
    """Return those of the checkpoint ids that the saga's journal does not have."""
    query = """
        SELECT unnest(%(wanted)s::text[])
        EXCEPT SELECT checkpoint_id FROM stepwell.journal WHERE saga_id = %(saga)s
        EXCEPT SELECT unnest(archived_checkpoints)::text FROM stepwell.scopes WHERE saga_id = %(saga)s
    """
    return set(connection.exec_driver_sql(query, {"wanted": list(checkpoints), "saga": saga_id}).scalars())


def reported_losses(connection: Connection, saga_id: str) -> set[str]:
    """Return the ids of everything that the saga's journal has recorded as lost."""
    query = "SELECT arguments FROM stepwell.journal WHERE saga_id = %s AND kind = 'loss' AND key LIKE 'loss:%%'"
    cipher = PayloadCipher(connection)
    rows = connection.exec_driver_sql(query, (saga_id,)).scalars().all()
    return {lost_id for stored in rows for lost_id in cipher.load(stored)}


def was_lost(connection: Connection, saga_id: str, key: str) -> bool:
    """Return whether the journal notes that an earlier commit of this key was lost."""
    query = "SELECT result FROM stepwell.journal WHERE saga_id = %s AND kind = 'loss' AND key LIKE 'loss:%%'"
    cipher = PayloadCipher(connection)
    return any(
        key in cipher.load(stored)["keys"] for stored in connection.exec_driver_sql(query, (saga_id,)).scalars().all()
    )


def set_state_model(connection: Connection, saga_id: str, state_model: str | None) -> None:
    """Fill in the state model of a saga whose first commit was lost, and whose start came from its history."""
    connection.exec_driver_sql("UPDATE stepwell.starts SET state_model = %s WHERE saga_id = %s", (state_model, saga_id))


def set_continuation(connection: Connection, saga_row: SagaRow, continuation: Json) -> None:
    """Store what the saga's current run began with, in place of what an earlier one did."""
    query = "UPDATE stepwell.starts SET continuation = %s WHERE saga_id = %s"
    connection.exec_driver_sql(query, (saga_row.cipher.dump(continuation), saga_row.id))


# An `undo:` key alone is not enough. An irreversible effect that was skipped has one too, and so has a request that
# was never carried out.
WAS_UNDONE = """EXISTS (
    SELECT FROM stepwell.journal
    WHERE saga_id = {saga} AND key = 'undo:' || {key} AND kind = 'undo' AND name <> 'nothing'
)"""


def was_undone(connection: Connection, saga_id: str, key: str) -> bool:
    """Return whether the call with this key has been undone."""
    return bool(connection.exec_driver_sql("SELECT " + WAS_UNDONE.format(saga="%s", key="%s"), (saga_id, key)).scalar())


_ENTRY_COLUMNS = "kind, name, outcome, arguments, result, version, has_undo, is_final, inherited_from, notes"


def read(connection: Connection, saga_id: str, key: str, cipher: PayloadCipher | None = None) -> Entry:
    """Return the entry that is recorded under a key, which must exist."""
    query = f"SELECT {_ENTRY_COLUMNS} FROM stepwell.journal WHERE saga_id = %s AND key = %s"
    columns = connection.exec_driver_sql(query, (saga_id, key)).one()._asdict()
    return _parse_entry(columns, cipher or PayloadCipher(connection))


def read_scope(connection: Connection, saga_id: str, scope: str, *, is_inherited: bool) -> dict[str, Entry]:
    """Return the entries of one scope, by key. What a fork has inherited is in no index by scope."""
    if is_inherited:
        rows = "stepwell.journal WHERE saga_id = %(saga)s AND strpos(key, %(scope)s::text || '/') > 0 AND"
    else:
        rows = "stepwell.journal_of_scopes(%(saga)s, ARRAY[%(scope)s::text]) WHERE"
    query = f"SELECT key, {_ENTRY_COLUMNS} FROM {rows} outcome IS NOT NULL"
    found = [row._asdict() for row in connection.exec_driver_sql(query, {"saga": saga_id, "scope": scope})]
    cipher, keys = PayloadCipher(connection), [columns.pop("key") for columns in found]
    return {key: _parse_entry(row, cipher) for key, row in zip(keys, found, strict=True) if scope_in(key) == scope}


def _parse_entry(columns: dict[str, Any], cipher: PayloadCipher) -> Entry:
    columns["arguments"] = cipher.load(columns["arguments"])
    columns["result"] = cipher.load(columns["result"])
    columns["notes"] = cipher.load(columns["notes"]) if columns["notes"] else None
    return Entry(**columns)


@dataclass(frozen=True)
class UndoableEntry:
    """A step, a request or an effect that has, or may have, taken place and has not been undone."""

    key: str
    seq: int
    name: str


def _rows_of(scope: str | None, *, no_finals: bool = False) -> str:
    """Return SQL for the journal rows of `%(scope)s` and its family, or with `None` for all rows of `%(saga)s`."""
    whole = "SELECT * FROM stepwell.journal WHERE saga_id = %(saga)s"
    family = f"SELECT stepwell.scope_family(%(saga)s, %(scope)s, {str(no_finals).lower()})"
    if scope is None:
        return whole
    if scope != OUTERMOST:
        return f"SELECT * FROM stepwell.journal_of_scopes(%(saga)s, ARRAY({family}))"
    # A scope that has no row was lost in a failover, and what was put back of it is the saga's.
    return f"""{whole} AND (key !~ '^[^:#@/]+/' OR split_part(key, '/', 1) NOT IN (
        SELECT key FROM stepwell.scopes WHERE saga_id = %(saga)s EXCEPT {family}
    ))"""


def undoable_entries(
    connection: Connection,
    saga_id: str,
    undoable: Sequence[str] | None,
    *,
    scope: str | None = OUTERMOST,
    before: int | None = None,
    limit: int | None,
) -> list[UndoableEntry]:
    """Return the entries that remain to be undone with a scope, newest first.

    With `scope=None`, those that stand for good in final scopes are returned too.

    An entry counts if it had an undo when it ran, or if `undoable` names it now. With `undoable=None`, every entry
    counts. `before` keeps only the entries with a lower sequence number.

    An effect whose outcome is unknown counts until the outcome is known. Rows that a fork inherited have no `seq`, and
    never count.
    """
    rows = connection.exec_driver_sql(
        f"""
        SELECT key, seq, name FROM ({_rows_of(scope)}) AS step,
        LATERAL (
            SELECT CASE WHEN step.kind = 'reservation' THEN coalesce((
                SELECT outcome FROM stepwell.journal WHERE saga_id = %(saga)s AND key = 'reply:' || step.key
            ), 'unknown') ELSE 'committed' END AS outcome
        ) AS effect_outcome
        WHERE kind IN ('step', 'request', 'reservation') AND step.outcome = 'committed'
          AND key !~ '^undo-[0-9]+:' AND effect_outcome.outcome IN ('committed', 'unknown')
          AND (has_undo OR effect_outcome.outcome = 'unknown' OR coalesce(name = ANY(%(undoable)s::text[]), true))
          AND seq < coalesce(%(before)s::integer, seq + 1)
          AND (SELECT key FROM stepwell.journal WHERE saga_id = %(saga)s AND key = 'undo:' || step.key) IS NULL
        ORDER BY seq DESC LIMIT %(limit)s
        """,
        {
            "saga": saga_id,
            "scope": scope,
            "undoable": None if undoable is None else list(undoable),
            "before": before,
            "limit": limit,
        },
    )
    return [UndoableEntry(*row) for row in rows]


def undo_report(connection: Connection, saga_id: str) -> dict[str, list[str]]:
    """Return the names of the calls that were undone, and of the irreversible effects that were not.

    They are under the keys `undone` and `standing`, and include those of the saga's subtasks. Scopes that were undone
    before the saga was are left out.
    """
    query = """
        WITH RECURSIVE family (id) AS (
            SELECT %(saga)s::text UNION SELECT subtask_id FROM stepwell.requests JOIN family ON saga_id = family.id
        )
        SELECT kind, substr(key, 6) FROM stepwell.journal JOIN family ON saga_id = family.id
        WHERE kind IN ('undo', 'standing') AND name <> 'nothing' AND (key !~ '^undo:[^:#@/]+/' OR seq > (
            SELECT seq FROM stepwell.journal WHERE saga_id = family.id AND key = 'saga:undoing'
        ))
        ORDER BY at
    """
    rows = [(kind, step_name_in(key)) for kind, key in connection.exec_driver_sql(query, {"saga": saga_id})]
    return {
        "undone": list(dict.fromkeys(name for kind, name in rows if kind == "undo" and name != "request:subtask")),
        "standing": [name for kind, name in reversed(rows) if kind == "standing"],
    }


def other_point_of_no_return(connection: Connection, saga_id: str, scope: str, key: str) -> str | None:
    """Return the key of another request or effect that binds the scope, and that has happened or still may."""
    return connection.exec_driver_sql(
        f"""
        SELECT key FROM ({_rows_of(scope, no_finals=True)}) AS call
        WHERE key <> %(key)s AND is_final
          AND NOT EXISTS (
              SELECT FROM stepwell.journal
              WHERE saga_id = %(saga)s AND key = 'reply:' || call.key AND outcome <> 'committed'
          )
        ORDER BY seq LIMIT 1
        """,
        {"saga": saga_id, "scope": scope, "key": key},
    ).scalar()


def count_failure(connection: Connection, saga_id: str, key: str, message: str) -> int:
    """Record one more failed attempt, commit, and return the number of failures so far."""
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
