"""Retention for graphs: which of their rows go with a pruned saga or scope, and which threads a saga's data is in."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection

from stepwell.protocol.keys import own_thread_id, scope_in
from stepwell.store import keys, threads
from stepwell.store.keys import PayloadCipher
from stepwell.store.threads import SAGA_FIELD
from stepwell.timing.throttle import throttled

RUNS = "stepwell.graph_runs"
# In an archive, this keeps a thread's rows apart from the saga's own checkpoints.
_THREAD_PREFIX = "thread:"
# A workflow whose id is that of a thread has its checkpoints there too, in a namespace of its own.
_OF_THREADS = """thread_id = ANY(%(threads)s::text[]) AND (thread_id, checkpoint_ns) NOT IN (
    SELECT thread_id, checkpoint_ns FROM checkpoints
    WHERE thread_id = ANY(%(threads)s::text[]) AND metadata ? 'journal_key'
)"""
_OF_RUNS = "saga_id = %(saga)s AND key = ANY(%(runs)s::text[])"
_THREAD_TABLES = ("checkpoints", "checkpoint_blobs", "checkpoint_writes")
TABLES = {RUNS: _OF_RUNS} | {_THREAD_PREFIX + table: _OF_THREADS for table in _THREAD_TABLES}
"""The rows that move into an archive, by their name there. The conditions take what `prepare_archive` returns."""

_IS_SINCE_ERASURE = """run.position > coalesce(
    (SELECT position FROM stepwell.erased_threads WHERE thread_id = run.thread_id), 0
)"""
_CHUNKS_AT_ONCE = 200


@dataclass(frozen=True)
class Thread:
    """A graph's thread that has a saga's data."""

    id: str
    other_sagas: list[str]
    """The other sagas that have run on it."""
    is_used_outside: bool
    """Whether something other than Stepwell has written a checkpoint to it."""

    @property
    def is_shared(self) -> bool:
        """Whether erasing it would take more than the saga's own work."""
        return bool(self.other_sagas or self.is_used_outside)


def table_of(name: str) -> str:
    """Return the table for the rows that have this name in an archive."""
    return name.removeprefix(_THREAD_PREFIX)


def prepare_archive(connection: Connection, saga_id: str, scopes: Collection[str] | None = None) -> dict[str, Any]:
    """Close the runs of a finished saga, or of its settled scopes, and return the parameters for `TABLES`.

    With no runs, the result is empty. A run's own thread goes along, unless something else has taken it up.
    """
    found = connection.exec_driver_sql(f"SELECT key, thread_id FROM {RUNS} WHERE saga_id = %s", (saga_id,))
    runs = {key: thread_id for key, thread_id in found if scopes is None or scope_in(key) in scopes}
    if not runs:
        return {}
    chosen = {"saga": saga_id, "runs": sorted(runs)}
    _abandon(connection, _OF_RUNS, chosen)
    query = f"""
        SELECT own FROM unnest(%(own)s::text[]) AS own
        WHERE NOT EXISTS (SELECT FROM {RUNS} WHERE thread_id = own AND NOT ({_OF_RUNS})) AND (
            SELECT metadata->>'{SAGA_FIELD}' FROM checkpoints WHERE thread_id = own AND checkpoint_ns = ''
            ORDER BY checkpoint_id DESC LIMIT 1
        ) = %(saga)s
    """
    own = [thread_id for key, thread_id in runs.items() if thread_id == own_thread_id(saga_id, scope_in(key))]
    return chosen | {"threads": list(connection.exec_driver_sql(query, chosen | {"own": own}).scalars())}


def _abandon(connection: Connection, condition: str, parameters: dict[str, Any]) -> None:
    """Fence the runs that a person has closed by hand, whose last attempts may still be saving."""
    connection.exec_driver_sql(
        f"""
        WITH abandoned AS (
            UPDATE {RUNS} SET status = 'abandoned', epoch = epoch + 1
            WHERE {condition} AND status IN ('waiting', 'running', 'abandoned') RETURNING saga_id, key
        )
        DELETE FROM stepwell.graph_calls WHERE (saga_id, run) IN (TABLE abandoned)
        """,
        parameters,
    )


def delete_stream(connection: Connection, saga_id: str) -> None:
    """Delete all of a saga's stream."""
    connection.exec_driver_sql(
        """
        WITH chunks AS (DELETE FROM stepwell.stream_chunks WHERE saga_id = %(saga)s)
        DELETE FROM stepwell.streams WHERE saga_id = %(saga)s
        """,
        {"saga": saga_id},
    )


def delete_chunks(connection: Connection, saga_id: str, scopes: Collection[str], age: timedelta) -> None:
    """Delete what the runs in these scopes, which ended more than `age` ago, added to the saga's stream."""
    query = f"""
        SELECT position, chunk FROM stepwell.stream_chunks WHERE saga_id = %s AND position > %s AND at <= now() - %s
        ORDER BY position LIMIT {_CHUNKS_AT_ONCE}
    """
    delete = "DELETE FROM stepwell.stream_chunks WHERE saga_id = %s AND position = ANY(%s::bigint[])"
    cipher, after = PayloadCipher(connection), 0
    while page := connection.exec_driver_sql(query, (saga_id, after, age)).all():
        settled = [position for position, chunk in throttled(page) if scope_in(cipher.load(chunk)["run"]) in scopes]
        connection.exec_driver_sql(delete, (saga_id, settled))
        after = page[-1].position


def lock_threads(connection: Connection, saga_ids: Sequence[str]) -> list[Thread]:
    """Return the threads that these sagas have written to, and keep any run from taking one that a caller named."""
    query = f"""
        SELECT saga_id, key, thread_id FROM {RUNS} AS run
        WHERE saga_id = ANY(%s::text[]) AND checkpoint_id IS NOT NULL AND {_IS_SINCE_ERASURE}
    """
    runs = connection.exec_driver_sql(query, (list(saga_ids),)).all()
    # A saga may have more threads of its own than Postgres has locks.
    named = {thread_id for saga_id, key, thread_id in runs if thread_id != own_thread_id(saga_id, scope_in(key))}
    for thread_id in sorted(named):
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock(hashtext('{RUNS}'), hashtext(%s))", (thread_id,))

    writers: dict[str, set[str | None]] = {thread_id: set() for _, _, thread_id in runs}
    # A pruned saga has no runs here, but its checkpoints still name it.
    query = f"""
        SELECT thread_id, metadata->>'{SAGA_FIELD}' FROM checkpoints WHERE {_OF_THREADS}
        UNION SELECT thread_id, saga_id FROM {RUNS} AS run
        WHERE thread_id = ANY(%(threads)s::text[]) AND checkpoint_id IS NOT NULL AND {_IS_SINCE_ERASURE}
    """
    for thread_id, writer in connection.exec_driver_sql(query, {"threads": list(writers)}):
        writers[thread_id].add(writer)
    return [
        Thread(thread_id, sorted(one for one in found if one and one not in saga_ids), None in found)
        for thread_id, found in sorted(writers.items())
    ]


def undoable_runs(connection: Connection, thread_ids: Sequence[str]) -> list[tuple[str, str]]:
    """Return the thread and the saga of each run that is open, or that would be undone if its saga were.

    A run in a final scope that has completed is left out, unless its saga needs attention: it may be off the path.
    """
    query = f"""
        WITH RECURSIVE standing AS (
            SELECT thread_id, saga_id, key FROM {RUNS} AS run
            WHERE thread_id = ANY(%s::text[]) AND status IN ('waiting', 'running', 'completed') AND {_IS_SINCE_ERASURE}
              AND NOT EXISTS (SELECT FROM stepwell.journal WHERE saga_id = run.saga_id AND key = 'undo:' || run.key)
        ), around (saga_id, run, scope) AS (
            SELECT saga_id, key, split_part(key, '/', 1) FROM standing
            UNION SELECT around.saga_id, run, parent FROM around
            JOIN stepwell.scopes ON scopes.saga_id = around.saga_id AND scopes.key = around.scope
        )
        SELECT DISTINCT thread_id, saga_id FROM standing WHERE (saga_id, key) NOT IN (
            SELECT around.saga_id, run FROM around
            JOIN stepwell.scopes ON scopes.saga_id = around.saga_id AND scopes.key = around.scope
            JOIN stepwell.sagas ON sagas.id = around.saga_id
            WHERE is_final AND scopes.status = 'completed' AND attention = '{{}}'
        )
        ORDER BY thread_id, saga_id
    """
    return [(thread_id, saga_id) for thread_id, saga_id in connection.exec_driver_sql(query, (list(thread_ids),))]


def erase_threads(connection: Connection, thread_ids: Sequence[str]) -> bool:
    """Delete these threads and destroy their keys, so that each id starts afresh. Return whether any had a key."""
    chosen = {"threads": list(thread_ids)}
    _abandon(connection, "thread_id = ANY(%(threads)s::text[])", chosen)
    deletions = ", ".join(f"d_{table} AS (DELETE FROM {table} WHERE {_OF_THREADS})" for table in _THREAD_TABLES)
    connection.exec_driver_sql(
        f"""
        WITH {deletions}
        INSERT INTO stepwell.erased_threads
        SELECT unnest(%(threads)s::text[]), nextval(pg_get_serial_sequence('{RUNS}', 'position'))
        ON CONFLICT (thread_id) DO UPDATE SET position = excluded.position
        """,
        chosen,
    )
    had_keys = [keys.destroy(connection, threads.key_owner(thread_id)) for thread_id in thread_ids]
    return any(had_keys)
