"""A saga's story and its past states, whether it is in Postgres or in an archive."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from sqlalchemy import Connection

from stepwell.errors import Forgotten, NotFound, SetupError
from stepwell.execution.checkpoint_bridge import read_blob
from stepwell.payloads.packing import FORGOTTEN
from stepwell.protocol.values import Json
from stepwell.store import archive, forks, queries
from stepwell.store.approvals import ApprovalRow
from stepwell.store.archive import Row, SagaArchive
from stepwell.store.journal import Blob
from stepwell.store.keys import PayloadCipher
from stepwell.store.queries import SagaSummary
from stepwell.text.escaping import printable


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
    changed: dict[str, Json]
    """The channels that it changed, as they then were."""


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
class Difference:
    """What one checkpoint changed. A channel that it added is not in `before`."""

    seq: int
    key: str
    before: dict[str, Json]
    after: dict[str, Json]


class Reader:
    """Unpacks one saga's dossier. A value whose key has been destroyed reads as `FORGOTTEN`."""

    def __init__(self, connection: Connection, saga_id: str) -> None:
        found = archive.load(connection, storable(saga_id))
        if found is None:
            raise no_such_saga(saga_id)
        self.rows: SagaArchive = found
        self.journal = sorted((row for row in found["stepwell.journal"] if row["seq"]), key=lambda row: row["seq"])
        # A graph that shares the thread has checkpoints there too, with no place in the saga's sequence.
        recorded = {row["checkpoint_id"] for row in self.journal}
        self.checkpoints = {
            row["checkpoint_id"]: row
            for row in found["checkpoints"]
            if row["checkpoint_ns"] in ("", archive.OWN_NAMESPACE)
            and (row["checkpoint_id"] in recorded or "journal_key" in row["metadata"])
        }
        self._blobs = {(row["channel"], row["version"]): row for row in found["checkpoint_blobs"]}
        self._box = PayloadCipher(connection)
        self._latest: dict[str, tuple[str, Json]] = {}

    def value(self, stored: str) -> Json:
        try:
            return self._box.load(stored)
        except Forgotten:
            return FORGOTTEN

    def text(self, stored: str) -> str:
        try:
            return self._box.unpack(stored)
        except Forgotten:
            return f'"{FORGOTTEN}"'

    def channels(self, checkpoint: Row) -> dict[str, Json]:
        """As LangGraph puts them together."""
        state = dict(checkpoint.get("channel_values", {}))
        for name, version in checkpoint.get("channel_versions", {}).items():
            if row := self._blobs.get((name, version)):
                if self._latest.get(name, ("",))[0] != version:
                    self._latest[name] = version, self._blob(row)
                state[name] = self._latest[name][1]
        return state

    def _blob(self, row: Row) -> Json:
        try:
            return read_blob(self._box, Blob(row["channel"], row["type"], bytes.fromhex(row["blob"][2:])))
        except Forgotten:
            return FORGOTTEN

    def moments(self) -> Iterator[Moment]:
        for row in self.journal:
            stored = self.checkpoints.get(row["checkpoint_id"], {"checkpoint": {}, "metadata": {}})
            state = self.channels(stored["checkpoint"])
            yield Moment(
                row["seq"],
                _time(row["at"]),
                *(row["key"], row["kind"], row["name"], row["outcome"]),
                *(self.value(row["arguments"]), self.value(row["result"])),
                stored["metadata"].get("effects", []),
                row["checkpoint_id"],
                {name: state.get(name) for name in stored["checkpoint"].get("updated_channels", [])},
            )


def story_of(connection: Connection, saga_id: str) -> Story:
    """All that is recorded of one saga, as of one instant."""
    connection.rollback()
    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    reader = Reader(connection, saga_id)
    rows, saga = reader.rows, queries.summary(connection, storable(saga_id))
    assert saga
    inherited = [row for row in rows["stepwell.journal"] if not row["seq"] and row["kind"] not in ("effect", "reply")]
    return Story(
        saga,
        reader.value(rows["stepwell.sagas"][0]["state"]),
        list(reader.moments()),
        sorted((_approval(reader, row) for row in rows["stepwell.approvals"]), key=lambda one: one.requested_at),
        _retrying(rows) if saga.status not in ("completed", "undone", "dismissed") else [],
        [row["key"] for row in sorted(inherited, key=lambda row: _time(row["at"]))],
        forks.of_saga(connection, saga.id),
    )


def _approval(reader: Reader, row: Row) -> ApprovalRow:
    times: Row = {name: _time(value) for name, value in row.items() if name.endswith("_at") and value}
    return replace(ApprovalRow(**row | times), subject=reader.text(row["subject"]))


def _retrying(rows: SagaArchive) -> list[dict[str, Any]]:
    decided = {row["key"] for row in rows["stepwell.journal"]}
    steps = [
        (row["key"], row["count"], row["message"]) for row in rows["stepwell.failures"] if row["key"] not in decided
    ]
    effects = [(row["key"], row["failures"], row["error"]) for row in rows["stepwell.effects"] if not row["recorded"]]
    return [{"key": key, "failures": count, "message": why} for key, count, why in sorted(steps + effects) if count]


def _time(text: str) -> datetime:
    return datetime.fromisoformat(text).astimezone(UTC)


def differences(connection: Connection, saga_id: str, through: int | None = None) -> list[Difference]:
    reader = Reader(connection, saga_id)
    if through is not None and not 1 <= through <= len(reader.journal):
        raise SetupError(f"{printable(saga_id)} has the checkpoints 1 to {len(reader.journal)}, and no {through}.")
    found, state = [], dict[str, Json]()
    for moment in islice(reader.moments(), through):
        before = {name: state[name] for name in moment.changed if name in state}
        found.append(Difference(moment.seq, moment.key, before, moment.changed))
        state |= moment.changed
    return found


def state_at(connection: Connection, saga_id: str, seq: int) -> dict[str, Json]:
    return {name: value for one in differences(connection, saga_id, seq) for name, value in one.after.items()}


def storable(saga_id: str) -> str:
    """An id from a command line may be any bytes."""
    return saga_id.encode(errors="replace").decode().replace("\0", "?")


def no_such_saga(saga_id: str) -> SetupError:
    return NotFound(f"There is no saga {printable(saga_id)}. Its id is the workflow's; see `stepwell list`.")
