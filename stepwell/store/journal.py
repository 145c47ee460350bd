"""A saga's row and its journal, and what is read from them. `committing.py` writes them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.protocol.values import Json
from stepwell.store.keys import PayloadCipher


@dataclass
class SagaRow:
    """A saga's row. It is locked while this is in use, and is written back with the commit."""

    id: str
    workflow_type: str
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
    position: list[int] | None
    """The latest `SagaRef.position` that has committed. A fork has none until it goes its own way."""
    retired: Literal["archived", "forgotten"] | None
    """Then its values are not to be had, and nothing more is committed."""
    now: datetime
    cipher: PayloadCipher
    stored_state: str
    """`state` as its column has it."""
    installation: str | None = None
    missing: Sequence[str] = ()
    """Those of the claims' known checkpoints that the database does not have."""
    calls: Sequence[str] = ()
    """Once the saga's completion is claimed: the keys of its steps, effects and requests."""

    @property
    def has_ended(self) -> bool:
        return self.status in ("completed", "undone", "dismissed")


Outcome = Literal["committed", "refused", "failed"]
Kind = Literal[
    "step", "reservation", "effect", "request", "reply", "undo", "standing", "approval", "decision", "lease",
    "state", "checkpoint", "attention", "resolution", "recovery", "fork", "saga", "loss",
]  # fmt: skip


@dataclass(frozen=True)
class Entry:
    """What one key came to. Unless it committed, `result` is its `Cause`."""

    kind: Kind
    name: str
    outcome: Outcome = "committed"
    arguments: Json = None
    result: Json = None
    version: int | None = None
    has_undo: bool = False
    is_final: bool = False
    """A request or an effect that is a point of no return."""
    inherited_from: str | None = None
    """In a fork, the saga that really ran it."""
    notes: Json = None
    """What the JSON leaves out, under the keys `arguments`, `defaults`, `result`, `error` and `undo`."""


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


def has(connection: Connection, saga_id: str, key: str) -> bool:
    query = "SELECT EXISTS (SELECT FROM stepwell.journal WHERE saga_id = %s AND key = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id, key)).scalar())


def keys_of(connection: Connection, saga_id: str) -> set[str]:
    query = "SELECT key FROM stepwell.journal WHERE saga_id = %s AND outcome IS NOT NULL"
    return set(connection.exec_driver_sql(query, (saga_id,)).scalars())


def missing_commits(connection: Connection, saga_id: str, checkpoints: Collection[str]) -> set[str]:
    query = "SELECT unnest(%s::text[]) EXCEPT SELECT checkpoint_id FROM stepwell.journal WHERE saga_id = %s"
    return set(connection.exec_driver_sql(query, (list(checkpoints), saga_id)).scalars())


def reported_losses(connection: Connection, saga_id: str) -> set[str]:
    """The ids of all that the saga's journal has noted as lost."""
    query = "SELECT arguments FROM stepwell.journal WHERE saga_id = %s AND kind = 'loss' AND key LIKE 'loss:%%'"
    cipher = PayloadCipher(connection)
    return {
        one for stored in connection.exec_driver_sql(query, (saga_id,)).scalars().all() for one in cipher.load(stored)
    }


def was_lost(connection: Connection, saga_id: str, key: str) -> bool:
    """Return whether the journal notes that an earlier commit of this key was lost."""
    query = "SELECT result FROM stepwell.journal WHERE saga_id = %s AND kind = 'loss' AND key LIKE 'loss:%%'"
    cipher = PayloadCipher(connection)
    return any(
        key in cipher.load(stored)["keys"] for stored in connection.exec_driver_sql(query, (saga_id,)).scalars().all()
    )


def complete_start(connection: Connection, saga_id: str, state_model: str | None) -> None:
    """For a saga whose first commit was lost, and whose start was then read from its history."""
    connection.exec_driver_sql("UPDATE stepwell.starts SET state_model = %s WHERE saga_id = %s", (state_model, saga_id))


# An irreversible effect that was passed over, or a request that was never carried out, has such a key too.
WAS_UNDONE = """EXISTS (
    SELECT FROM stepwell.journal
    WHERE saga_id = {saga} AND key = 'undo:' || {key} AND kind = 'undo' AND name <> 'nothing'
)"""


def was_undone(connection: Connection, saga_id: str, key: str) -> bool:
    return bool(connection.exec_driver_sql("SELECT " + WAS_UNDONE.format(saga="%s", key="%s"), (saga_id, key)).scalar())


def read(connection: Connection, saga_id: str, key: str, cipher: PayloadCipher | None = None) -> Entry:
    kind, name, outcome, arguments, result, *others, notes = connection.exec_driver_sql(
        "SELECT kind, name, outcome, arguments, result, version, has_undo, is_final, inherited_from, notes"
        " FROM stepwell.journal WHERE saga_id = %s AND key = %s",
        (saga_id, key),
    ).one()
    cipher = cipher or PayloadCipher(connection)
    entry = Entry(kind, name, outcome, cipher.load(arguments), cipher.load(result), *others)
    return replace(entry, notes=cipher.load(notes)) if notes else entry


@dataclass(frozen=True)
class UndoableEntry:
    """A step, a request or an effect that has, or may have, taken place and has not been undone."""

    key: str
    seq: int
    name: str


def undoable_entries(
    connection: Connection,
    saga_id: str,
    undoable: Sequence[str] | None,
    *,
    before: int | None = None,
    limit: int | None,
) -> list[UndoableEntry]:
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
    return [UndoableEntry(*row) for row in rows]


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
