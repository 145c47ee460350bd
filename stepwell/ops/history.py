"""Read a saga's history and past states, from Postgres or from its archive."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from itertools import count, islice, takewhile
from typing import Any

from sqlalchemy import Connection

from stepwell.errors import Forgotten, NotFound, SetupError
from stepwell.execution.checkpoint_bridge import read_blob
from stepwell.ops.approval_report import ApprovalReport, report_of
from stepwell.ops.scope_report import ScopeSummary, summarize_scopes
from stepwell.payloads.packing import FORGOTTEN
from stepwell.protocol.keys import is_graph_run, key_being_undone, progress_key
from stepwell.protocol.values import Json
from stepwell.store import approval_progress, archive, forks, leases, queries, thread_waits
from stepwell.store.approvals import ApprovalRow
from stepwell.store.archive import Row, SagaArchive
from stepwell.store.journal import Blob
from stepwell.store.keys import PayloadCipher
from stepwell.store.leases import LeaseWait
from stepwell.store.queries import SagaSummary
from stepwell.store.thread_waits import ThreadWait
from stepwell.text.escaping import printable


@dataclass(frozen=True)
class HistoryEntry:
    """One commit of a saga: its journal row, its events and its checkpoint.

    Attributes:
        seq: The commit's number in the saga, counted from 1. It is also the checkpoint's number.
        at: The time of the commit.
        key: The journal key, such as `charge#1`.
        kind: What was recorded, such as `step`, `effect`, `undo` or `decision`.
        name: The name of the step, effect or approval.
        outcome: `committed`, `refused` or `failed`.
        arguments: The recorded arguments, as JSON data.
        result: The recorded result as JSON data, or the cause of a refusal or a failure.
        events: The events that the commit emitted, each with its `type`.
        checkpoint_id: The checkpoint's id in LangGraph's tables.
        changed: The new value of each channel that the commit changed.
        node: For a call in a graph, and for its undo, the nodes and tasks that it was made in, outermost first.
    """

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
    changed: dict[str, Json]
    node: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SagaHistory:
    """The recorded history of one saga.

    Attributes:
        saga: The saga's summary, as `stepwell list` shows it.
        state: The saga's current state, by channel.
        journal: The saga's commits, oldest first.
        approvals: The approvals that the saga asked for, oldest first.
        retrying: The `key`, number of `failures` and last `message` of each call that is being retried.
        inherited: In a fork, the journal keys that return the parent's recorded outcome.
        forks: The ids of the sagas that were forked from this one.
        scopes: The saga's scopes, in the order in which they were opened.
        lease_waits: The leases that the saga waits for, each with its `name`, its `holders` and the waiters `ahead`.
        thread_waits: The graphs' runs that wait for a thread, each with its `run`, the `thread_id`, its `holder` and
            the waiters `ahead`.
    """

    saga: SagaSummary
    state: dict[str, Json]
    journal: list[HistoryEntry]
    approvals: list[ApprovalReport]
    retrying: list[dict[str, Any]]
    inherited: list[str]
    forks: list[str]
    scopes: list[ScopeSummary] = field(default_factory=list)
    lease_waits: list[LeaseWait] = field(default_factory=list)
    thread_waits: list[ThreadWait] = field(default_factory=list)


@dataclass(frozen=True)
class Difference:
    """What one checkpoint changed in a saga's state.

    Attributes:
        seq: The checkpoint's number.
        key: The journal key of the commit that wrote the checkpoint.
        before: The earlier value of each changed channel. A channel that the checkpoint added is absent.
        after: The new value of each changed channel.
    """

    seq: int
    key: str
    before: dict[str, Json]
    after: dict[str, Json]


class SagaReader:
    """Loads one saga's rows and decodes their values. A value whose key was destroyed reads as `FORGOTTEN`."""

    def __init__(self, connection: Connection, saga_id: str) -> None:
        found = archive.load(connection, storable_id(saga_id))
        if found is None:
            if waits := leases.waits_of(connection, storable_id(saga_id)):
                raise NotFound(printable(f"{saga_id} has committed nothing yet. {waits[0].describe()}"))
            raise no_such_saga(saga_id)
        self.rows: SagaArchive = found
        self.journal = sorted((row for row in found["stepwell.journal"] if row["seq"]), key=lambda row: row["seq"])
        # A LangGraph graph may share the thread id. Its checkpoints are not part of the saga's sequence.
        recorded = {row["checkpoint_id"] for row in self.journal}
        self.checkpoints = {
            row["checkpoint_id"]: row
            for row in found["checkpoints"]
            if row["checkpoint_ns"] in ("", archive.OWN_NAMESPACE)
            and (row["checkpoint_id"] in recorded or "journal_key" in row["metadata"])
        }
        self._blobs = {(row["channel"], row["version"]): row for row in found["checkpoint_blobs"]}
        self._cipher = PayloadCipher(connection)
        self._last_read_blobs: dict[str, tuple[str, Json]] = {}

    def value(self, stored: str) -> Json:
        """Decode a stored value to JSON data."""
        try:
            return self._cipher.load(stored)
        except Forgotten:
            return FORGOTTEN

    def text(self, stored: str) -> str:
        """Decode a stored value to JSON text."""
        try:
            return self._cipher.unpack(stored)
        except Forgotten:
            return f'"{FORGOTTEN}"'

    def channels(self, checkpoint: Row) -> dict[str, Json]:
        """Return a checkpoint's state, assembled from its inline values and blobs as LangGraph does it."""
        state = dict(checkpoint.get("channel_values", {}))
        for name, version in checkpoint.get("channel_versions", {}).items():
            if row := self._blobs.get((name, version)):
                if self._last_read_blobs.get(name, ("",))[0] != version:
                    self._last_read_blobs[name] = version, self._blob(row)
                state[name] = self._last_read_blobs[name][1]
        return state

    def _blob(self, row: Row) -> Json:
        try:
            return read_blob(self._cipher, Blob(row["channel"], row["type"], bytes.fromhex(row["blob"][2:])))
        except Forgotten:
            return FORGOTTEN

    def entries(self) -> Iterator[HistoryEntry]:
        """Yield the saga's commits, oldest first."""
        nodes = self._nodes()
        for row in self.journal:
            call = row["key"].removeprefix("reply:").removeprefix("undo:")
            stored = self.checkpoints.get(row["checkpoint_id"], {"checkpoint": {}, "metadata": {}})
            state = self.channels(stored["checkpoint"])
            yield HistoryEntry(
                seq=row["seq"],
                at=_parse_time(row["at"]),
                key=row["key"],
                kind=row["kind"],
                name=row["name"],
                outcome=row["outcome"],
                arguments=self.value(row["arguments"]),
                result=self.value(row["result"]),
                events=stored["metadata"].get("effects", []),
                checkpoint_id=row["checkpoint_id"],
                changed={name: state.get(name) for name in stored["checkpoint"].get("updated_channels", [])},
                node=nodes.get(key_being_undone(call) or call, []),
            )

    def _nodes(self) -> dict[str, list[str]]:
        """Return the node of each call that a graph or an agent made, by the call's key."""
        rows = self.rows["stepwell.journal"]
        # Notes may be in object storage, so those of a saga without either are left unread.
        if not any(is_graph_run(row["key"]) or row["kind"] == "agent" for row in rows):
            return {}
        calls = (row for row in rows if row["kind"] in ("step", "reservation") and row.get("notes"))
        notes = {row["key"]: self.value(row["notes"]) for row in calls}
        return {key: note.get("node", []) for key, note in notes.items() if isinstance(note, dict)}


def read_history(connection: Connection, saga_id: str) -> SagaHistory:
    """Read the whole history of one saga from a single snapshot. This rolls back any open transaction."""
    connection.rollback()
    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    reader = SagaReader(connection, saga_id)
    rows, saga = reader.rows, queries.summary(connection, storable_id(saga_id))
    assert saga
    inherited = [
        row
        for row in rows["stepwell.journal"]
        if not row["seq"] and row["kind"] not in ("effect", "reply", *approval_progress.KINDS)
    ]
    by_key = {row["key"]: row for row in rows["stepwell.journal"]}
    return SagaHistory(
        saga,
        reader.value(rows["stepwell.sagas"][0]["state"]),
        list(reader.entries()),
        sorted(
            (_read_approval(reader, row, by_key) for row in rows["stepwell.approvals"]),
            key=lambda approval: approval.requested_at,
        ),
        _calls_being_retried(rows) if saga.status not in ("completed", "undone", "dismissed") else [],
        [row["key"] for row in sorted(inherited, key=lambda row: _parse_time(row["at"]))],
        forks.of_saga(connection, saga.id),
        summarize_scopes(rows),
        leases.waits_of(connection, saga.id),
        thread_waits.of_saga(connection, saga.id),
    )


def _read_approval(reader: SagaReader, row: Row, journal: dict[str, Row]) -> ApprovalReport:
    times: Row = {name: _parse_time(value) for name, value in row.items() if name.endswith("_at") and value}
    keys = takewhile(journal.__contains__, (progress_key(row["id"], number) for number in count(1)))
    entries = [(journal[key]["kind"], reader.value(journal[key]["result"])) for key in keys]
    progress = approval_progress.from_entries(entry for entry in entries if entry[1] != FORGOTTEN)
    return report_of(replace(ApprovalRow(**row | times), subject=reader.text(row["subject"])), progress)


def _calls_being_retried(rows: SagaArchive) -> list[dict[str, Any]]:
    decided = {row["key"] for row in rows["stepwell.journal"]}
    steps = [
        (row["key"], row["count"], row["message"]) for row in rows["stepwell.failures"] if row["key"] not in decided
    ]
    effects = [(row["key"], row["failures"], row["error"]) for row in rows["stepwell.effects"] if not row["recorded"]]
    return [
        {"key": key, "failures": count, "message": message} for key, count, message in sorted(steps + effects) if count
    ]


def _parse_time(text: str) -> datetime:
    return datetime.fromisoformat(text).astimezone(UTC)


def differences(connection: Connection, saga_id: str, through: int | None = None) -> list[Difference]:
    """Return what each checkpoint changed, up to and including the checkpoint `through`."""
    reader = SagaReader(connection, saga_id)
    if through is not None and not 1 <= through <= len(reader.journal):
        raise SetupError(f"{printable(saga_id)} has the checkpoints 1 to {len(reader.journal)}, and no {through}.")
    found, state = [], dict[str, Json]()
    for entry in islice(reader.entries(), through):
        before = {name: state[name] for name in entry.changed if name in state}
        found.append(Difference(entry.seq, entry.key, before, entry.changed))
        state |= entry.changed
    return found


def state_at(connection: Connection, saga_id: str, seq: int) -> dict[str, Json]:
    """Return the saga's state at the checkpoint `seq`."""
    return {name: value for change in differences(connection, saga_id, seq) for name, value in change.after.items()}


def storable_id(saga_id: str) -> str:
    """Replace the characters that Postgres would reject, since an id from a command line may hold any bytes."""
    return saga_id.encode(errors="replace").decode().replace("\0", "?")


def no_such_saga(saga_id: str) -> SetupError:
    """Return the error for an id that names no saga."""
    return NotFound(f"There is no saga {printable(saga_id)}. Its id is the workflow's; see `stepwell list`.")
