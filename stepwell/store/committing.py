"""The two round trips of every commit: `claim` before the user's code, and `record` after it."""

import json
import time
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection

from stepwell.protocol import Cause, SagaRef
from stepwell.store import journal, outbox
from stepwell.store.journal import CheckpointRows, Entry, Head
from stepwell.store.keys import Box
from stepwell.store.outbox import OutboxRow
from stepwell.store.patience import settings_for
from stepwell.store.pipeline import COMMIT, SentSavepoint, Statement, exchange
from stepwell.values import as_text

# The columns of a saga's row that `Head` has just as they are.
_AS_THEY_ARE = (
    "id", "input_digest", "status", "no_return", "pending", "attention", "seq", "checkpoint_id", "chain_key", "trace",
    "depth", "position",
)  # fmt: skip


@dataclass(frozen=True)
class Claim:
    saga_id: str
    workflow_type: str
    key: str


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
    savepoint: bool = False,
) -> list[Claimed]:
    """Lock each saga and claim its key. Claims on one saga share its `Head`."""
    statements: list[Statement] = [
        (f"SELECT {settings_for(patience, for_locks)}",),
        ("SELECT stepwell.claim($1)", as_text([vars(one) for one in claims])),
    ]
    asked_at = time.time_ns()
    answer = exchange(connection, [*statements, SentSavepoint.SET] if savepoint else statements)
    heads: dict[str, Head] = {}
    found = []
    for one, (is_ours, row, calls) in zip(claims, json.loads(answer or ""), strict=True):
        head = heads[one.saga_id] = heads.get(one.saga_id) or _head(connection, row)
        head.calls = calls or ()
        recorded = None if is_ours or head.retired else journal.read(connection, head.id, one.key, head.box)
        found.append(Claimed(head, recorded, asked_at))
    return found


def _head(connection: Connection, row: dict[str, Any]) -> Head:
    box = Box(connection, row["id"])
    retired: Any = "forgotten" if row["is_forgotten"] else "archived" if row["archive"] else None
    cause = None if retired else row["cause"]
    return Head(
        **{name: row[name] for name in _AS_THEY_ARE},
        cause=Cause(**cause | {"detail": box.unpack(cause["detail"])}) if cause else None,
        state=box.load(row["state"]),
        stored_state=row["state"],
        channel_versions=row["channel_versions"],
        retired=retired,
        now=datetime.fromisoformat(row["updated_at"]),
        box=box,
    )


def unclaim(connection: Connection, saga_id: str, key: str) -> None:
    connection.exec_driver_sql(
        "DELETE FROM stepwell.journal WHERE saga_id = %s AND key = %s AND outcome IS NULL", (saga_id, key)
    )


def recording(
    head: Head, key: str, entry: Entry, events: Sequence[OutboxRow], rows: CheckpointRows, saga: SagaRef
) -> str:
    """All that one key writes, with `head` as it is now."""
    box, start = head.box, saga.start
    cause = head.cause and vars(head.cause) | {"detail": box.pack(head.cause.detail)}
    values = {"arguments": box.dump(entry.arguments), "result": box.dump(entry.result)}
    return as_text(
        {
            "saga": {name: getattr(head, name) for name in _AS_THEY_ARE} | {"cause": cause, "state": head.stored_state},
            "entry": vars(entry) | values | {"key": key, "at": head.now.isoformat()},
            "start": start
            and {
                "saga_id": head.id,
                "task_queue": start.task_queue,
                "state_model": saga.state,
                "input": box.pack(start.input) if start.input else None,
            },
            "events": outbox.as_plain(events),
            "parent_id": rows.parent_id,
            "checkpoint": rows.checkpoint,
            "metadata": rows.metadata,
            "blobs": [vars(blob) | {"data": b64encode(blob.data).decode()} for blob in rows.blobs],
        }
    )


def record(connection: Connection, recordings: Sequence[str], *, savepoint: bool = False, commit: bool = True) -> None:
    """`savepoint` is as it was for the claim."""
    write = ("SELECT stepwell.record($1)", f"[{','.join(recordings)}]")
    exchange(connection, [*[SentSavepoint.RELEASE] * savepoint, write, *[COMMIT] * commit])
