"""The runs of graphs in `stepwell.graph_runs`: whose turn it is on a thread, and the fence on all that a run saves."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pydantic_core import to_json
from sqlalchemy import Connection

from stepwell.protocol.values import Json
from stepwell.store import streams, threads
from stepwell.store.connection import as_store_connection
from stepwell.store.keys import PayloadCipher
from stepwell.store.pipeline import COMMIT
from stepwell.store.streams import NewChunk
from stepwell.store.threads import ChannelRow, CheckpointRow, WriteRow

Status = Literal["waiting", "running", "completed", "undone", "abandoned"]


class Fence(NamedTuple):
    """An attempt of a graph's run. It commits nothing once the run has a later epoch."""

    saga_id: str
    run: str
    epoch: int


@dataclass(frozen=True)
class RunRow:
    """A row of `stepwell.graph_runs`."""

    saga_id: str
    key: str
    thread_id: str
    position: int
    """Orders the runs that wait for a thread, and then those that have had it."""
    status: Status
    """A run is `abandoned` if a person closed its saga, or marked it as undone, while it had the thread."""
    epoch: int
    """Incremented for each attempt, and when the run is undone. Only an attempt that has the latest may commit."""
    stalls: int
    """How many attempts have begun since a task last finished."""
    checkpoint_id: str | None
    """The run's latest checkpoint, leaving out those of subgraphs."""
    round: int
    """The latest round that has begun. A round lasts until the graph ends or pauses."""
    first_step: int | None
    """The first superstep since the last interrupt or breakpoint, from which the recursion limit counts."""

    @property
    def fence(self) -> Fence:
        """The condition on each commit of the attempt that read this row."""
        return Fence(self.saga_id, self.key, self.epoch)


@dataclass(frozen=True)
class OpenCall:
    """A recorded call of a task that has not finished."""

    key: str
    task: str
    place: int
    name: str
    arguments: list[Json]
    may_stand: bool
    """False if it was refused or has failed."""


@dataclass
class Batch:
    """What an attempt saves in one commit."""

    checkpoints: list[CheckpointRow] = field(default_factory=list)
    writes: list[WriteRow] = field(default_factory=list)
    begun: dict[str, tuple[str, int]] = field(default_factory=dict)
    """The task of each call that is about to be made, and its place there, by the call's key."""
    settled: list[str] = field(default_factory=list)
    """The keys of the calls whose tasks have ended."""
    chunks: list[NewChunk] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @property
    def latest_checkpoint(self) -> str | None:
        """The id of the last checkpoint that is not a subgraph's, if there is one."""
        return next((row.id for row in reversed(self.checkpoints) if not row.namespace), None)


def take_thread(connection: Connection, saga_id: str, key: str, round_key: str, thread_id: str) -> str | None:
    """Begin an attempt of a locked saga's run. If it is not the run's turn, return the saga that it waits for.

    The claim on `round_key` is released, since a round is recorded only when it ends.
    """
    query = "SELECT stepwell.take_thread($1, $2, $3, $4)"
    return as_store_connection(connection).exchange([(query, saga_id, key, round_key, thread_id)])


def read(connection: Connection, saga_id: str, key: str) -> RunRow | None:
    """Lock and return a run's row."""
    query = f"SELECT {', '.join(RunRow.__dataclass_fields__)} FROM stepwell.graph_runs"
    row = connection.exec_driver_sql(f"{query} WHERE saga_id = %s AND key = %s FOR UPDATE", (saga_id, key)).first()
    return RunRow(*row) if row else None


def update(connection: Connection, run: RunRow) -> None:
    """Store what an attempt sets as it begins."""
    connection.exec_driver_sql(
        """
        UPDATE stepwell.graph_runs
        SET round = %(round)s, first_step = %(first_step)s, stalls = %(stalls)s, checkpoint_id = %(checkpoint_id)s
        WHERE saga_id = %(saga_id)s AND key = %(key)s
        """,
        vars(run),
    )


def end(connection: Connection, run: RunRow, status: Status) -> None:
    """Give up the thread. A run that is undone is fenced as well."""
    connection.exec_driver_sql(
        """
        WITH calls AS (DELETE FROM stepwell.graph_calls WHERE saga_id = %(saga)s AND run = %(key)s)
        UPDATE stepwell.graph_runs SET status = %(status)s, epoch = epoch + (%(status)s = 'undone')::integer
        WHERE saga_id = %(saga)s AND key = %(key)s
        """,
        {"saga": run.saga_id, "key": run.key, "status": status},
    )


def later_saga(connection: Connection, run: RunRow) -> str | None:
    """Lock the thread's queue, and return a saga whose run has had the thread since this one and is not undone."""
    lock = "SELECT pg_advisory_xact_lock(hashtext('stepwell.graph_runs'), hashtext(%s))"
    connection.exec_driver_sql(lock, (run.thread_id,))
    query = """
        SELECT saga_id FROM stepwell.graph_runs WHERE thread_id = %s AND position > %s
          AND (status = 'running' OR status <> 'undone' AND checkpoint_id IS NOT NULL)
        ORDER BY position LIMIT 1
    """
    return connection.exec_driver_sql(query, (run.thread_id, run.position)).scalar()


def open_calls(connection: Connection, run: RunRow) -> list[OpenCall]:
    """Return the calls of the run's unfinished tasks that are in the journal, oldest first."""
    rows = connection.exec_driver_sql(
        """
        SELECT call.key, task, place, name, arguments, outcome = 'committed' AND coalesce((
            SELECT outcome = 'committed' FROM stepwell.journal
            WHERE saga_id = call.saga_id AND key = 'reply:' || call.key
        ), true)
        FROM stepwell.graph_calls AS call,
        LATERAL (SELECT * FROM stepwell.journal WHERE saga_id = call.saga_id AND key = call.key OFFSET 0) AS entry
        WHERE call.saga_id = %s AND run = %s ORDER BY place
        """,
        (run.saga_id, run.key),
    ).all()
    cipher = PayloadCipher(connection)
    return [
        OpenCall(key, task, place, name, cipher.load(stored), stands) for key, task, place, name, stored, stands in rows
    ]


def save_with_next(connection: Connection, fence: Fence, number: int, batch: Batch) -> None:
    """Write the attempt's batch of this number, unless it is written, in the connection's next round trip."""
    checkpoints = {(row.thread_id, row.namespace, row.id): row for row in batch.checkpoints}
    writes: dict[tuple[object, ...], WriteRow] = {}
    for row in batch.writes:
        # One statement cannot write a row twice, so what the database would do with the second is done here.
        identity = (row.thread_id, row.namespace, row.checkpoint_id, row.task_id, row.index)
        if row.index < 0 or identity not in writes:
            writes[identity] = row
    statement = (
        "SELECT stepwell.save_graph($1, $2, $3::text::integer, $4::text::integer, $5, $6, $7, $8, $9, $10, $11)",
        fence.saga_id,
        fence.run,
        str(fence.epoch),
        str(number),
        batch.latest_checkpoint,
        _as_json([vars(row) | {"channels": None} for row in checkpoints.values()]),
        _as_json(_stored(connection, (channel for row in batch.checkpoints for channel in row.channels))),
        _as_json(_stored(connection, writes.values())),
        _as_json(batch.begun),
        _as_json(batch.settled),
        streams.pack(connection, fence.saga_id, batch.chunks),
    )
    as_store_connection(connection).defer(statement)


def commit_saves(connection: Connection, saga_id: str, known: Sequence[str]) -> None:
    """Commit saves by themselves. The saga must have the commits in `known`, whose results they may hold."""
    check = [("SELECT stepwell.require_commits($1, $2)", saga_id, _as_json(known))] if known else []
    as_store_connection(connection).exchange([*check, COMMIT])


def _stored(connection: Connection, rows: Iterable[ChannelRow] | Iterable[WriteRow]) -> list[dict[str, Any]]:
    ciphers: dict[str, PayloadCipher] = {}
    stored = []
    row: Any
    for row in rows:
        if row.thread_id not in ciphers:
            ciphers[row.thread_id] = PayloadCipher(connection, threads.key_owner(row.thread_id))
        packed = threads.packed(ciphers[row.thread_id], row)
        stored.append(vars(packed) | {"data": b64encode(packed.data).decode()})
    return stored


def _as_json(rows: object) -> str | None:
    return to_json(rows).decode() if rows else None
