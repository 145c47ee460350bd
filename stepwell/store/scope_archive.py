"""Retention for a saga that stays open: move its old scopes' rows to object storage, and back.

A scope may go once it is settled for good, which is when it is undone, or has completed and is final. The scopes that
joined it go along. Their rows in `stepwell.scopes` stay, so that their keys cannot be used again.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any, NoReturn

from sqlalchemy import Connection

from stepwell.protocol.values import as_text
from stepwell.store import archive_file, graph_retention
from stepwell.store.errors import Restored
from stepwell.store.forks import lock_saga
from stepwell.store.graph_retention import table_of
from stepwell.store.keys import vault_of
from stepwell.timing.throttle import throttled

# One object has up to this many scopes. Its saga is locked while it is written.
_BATCH = 100
# A row can have megabytes, and the driver holds the GIL while it reads a result.
_FETCH_SIZE = 32

# This is the condition of the index `scopes_to_prune`.
_IS_SETTLED = "archive IS NULL AND (status = 'undone' OR status = 'completed' AND is_final)"
_OWN_CHECKPOINTS = "thread_id = %(saga)s AND checkpoint_id = ANY(%(checkpoints)s::text[])"
_OF_KEYS = "saga_id = %(saga)s AND key = ANY(%(keys)s::text[])"
_VERSIONS = "SELECT channel.* FROM checkpoints, jsonb_each_text(checkpoint->'channel_versions') AS channel"
# The tables whose rows move, each with the condition that selects them. An archive has every blob that its checkpoints
# refer to, so that it can be restored alone.
_TABLES = {
    "stepwell.journal": _OF_KEYS,
    "stepwell.approvals": _OF_KEYS,
    "stepwell.effects": _OF_KEYS,
    "stepwell.failures": _OF_KEYS,
    "stepwell.scope_entries": "saga_id = %(saga)s AND scope = ANY(%(scopes)s::text[])",
    "checkpoints": _OWN_CHECKPOINTS,
    "checkpoint_blobs": f"thread_id = %(saga)s AND (channel, version) IN ({_VERSIONS} WHERE {_OWN_CHECKPOINTS})",
}
_IS_STILL_USED = f"(channel, version) IN ({_VERSIONS} WHERE thread_id = %(saga)s AND NOT ({_OWN_CHECKPOINTS}))"
_DELETED = _TABLES | {"checkpoint_blobs": f"{_TABLES['checkpoint_blobs']} AND NOT {_IS_STILL_USED}"}


def sagas_after(connection: Connection, age: timedelta, after: str, limit: int) -> list[str]:
    """Return a page of the ids of the running sagas that have scopes which settled more than `age` ago."""
    query = f"""
        SELECT DISTINCT saga_id FROM stepwell.scopes
        WHERE saga_id > %s AND ended_at <= now() - %s AND {_IS_SETTLED}
          AND (SELECT status FROM stepwell.sagas WHERE id = saga_id) = 'running'
        ORDER BY saga_id LIMIT %s
    """
    return list(connection.exec_driver_sql(query, (after, age, limit)).scalars())


def archive(connection: Connection, saga_id: str, age: timedelta) -> int:
    """Move one batch of a saga's settled scopes to object storage, commit, and return how many scopes that was.

    Nothing moves if the saga is locked, needs attention or has forks, which ask its journal what was undone.
    """
    lock = """
        SELECT checkpoint_id FROM stepwell.sagas WHERE id = %(saga)s AND status = 'running' AND attention = '{}'
          AND NOT EXISTS (SELECT FROM stepwell.forks WHERE parent_id = %(saga)s)
        FOR UPDATE SKIP LOCKED
    """
    if not (latest := connection.exec_driver_sql(lock, {"saga": saga_id}).scalar()):
        return 0
    entries = _settled_entries(connection, saga_id, age, latest)
    if not entries:
        return 0
    scopes = {scope for scope, _, _ in entries}
    runs = graph_retention.prepare_archive(connection, saga_id, scopes)
    of_graphs = graph_retention.TABLES if runs else {}
    chosen = runs | {
        "saga": saga_id,
        "scopes": sorted(scopes),
        "keys": [key for _, key, _ in entries],
        "checkpoints": [checkpoint for _, _, checkpoint in entries],
    }
    data = archive_file.encode(_TABLES | of_graphs, stream_rows(connection, _TABLES | of_graphs, chosen))
    path = archive_file.path_of(data)
    vault_of(connection).objects.put(path, data)

    graph_retention.delete_chunks(connection, saga_id, scopes, age)
    deletions = deletions_of(_DELETED | of_graphs)
    mark = """
        UPDATE stepwell.scopes SET archive = %(path)s, archived_checkpoints = moved.ids
        FROM (
            SELECT scope, array_agg(id::uuid) AS ids
            FROM unnest(%(scope_of_each)s::text[], %(checkpoints)s::text[]) AS entry (scope, id) GROUP BY scope
        ) AS moved
        WHERE saga_id = %(saga)s AND key = moved.scope
    """
    scope_of_each = [scope for scope, _, _ in entries]
    connection.exec_driver_sql(f"WITH {deletions} {mark}", chosen | {"path": path, "scope_of_each": scope_of_each})
    connection.commit()
    return len(scopes)


def _settled_entries(connection: Connection, saga_id: str, age: timedelta, latest: str) -> list[tuple[str, str, str]]:
    """Return the scope, the key and the checkpoint of each entry to move. The saga's latest checkpoint stays."""
    query = f"""
        WITH settled AS (
            SELECT key FROM stepwell.scopes WHERE saga_id = %(saga)s AND ended_at <= now() - %(age)s AND {_IS_SETTLED}
            ORDER BY ended_at LIMIT {_BATCH}
        ), entries AS (
            SELECT settled.key AS settled, member, entry.key, entry.checkpoint_id
            FROM settled, stepwell.scope_family(%(saga)s, settled.key, false) AS member,
                 stepwell.journal_of_scopes(%(saga)s, ARRAY[member]) AS entry
        )
        SELECT DISTINCT member, key, checkpoint_id FROM entries
        WHERE settled NOT IN (SELECT settled FROM entries WHERE checkpoint_id = %(latest)s)
        ORDER BY checkpoint_id
    """
    rows = connection.exec_driver_sql(query, {"saga": saga_id, "age": age, "latest": latest})
    return [(scope, key, checkpoint) for scope, key, checkpoint in rows]


def stream_rows(
    connection: Connection, tables: Mapping[str, str], parameters: dict[str, Any]
) -> Iterator[tuple[str, str]]:
    """Yield the rows that meet each table's condition, as the table's name and the row's JSON.

    They come through a cursor, so that no one result is large. Postgres runs the parts of a cursor's UNION ALL one by
    one, so they arrive grouped by table.
    """
    query = " UNION ALL ".join(
        f"SELECT '{name}', to_json(t)::text FROM {table_of(name)} AS t WHERE {where}" for name, where in tables.items()
    )
    connection.exec_driver_sql(f"DECLARE saga_rows NO SCROLL CURSOR FOR {query}", parameters)
    while True:
        rows = connection.exec_driver_sql(f"FETCH {_FETCH_SIZE} FROM saga_rows").all()
        yield from ((table, row) for table, row in throttled(rows))
        if len(rows) < _FETCH_SIZE:
            break
    connection.exec_driver_sql("CLOSE saga_rows")


def deletions_of(tables: Mapping[str, str]) -> str:
    """Return the parts of a WITH clause that delete the rows which meet each table's condition."""
    return ", ".join(
        f"d{index} AS (DELETE FROM {table_of(name)} WHERE {where})"
        for index, (name, where) in enumerate(tables.items())
    )


def read(connection: Connection, path: str) -> dict[str, list[dict[str, Any]]]:
    """Return the rows in an archive, by table."""
    return archive_file.decode(path, vault_of(connection).objects.get(path))


def insert_rows(connection: Connection, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Put archived rows back in their table, except those that were left in place."""
    table = table_of(name)
    insert = (
        f"INSERT INTO {table} SELECT * FROM json_populate_recordset(NULL::{table}, %s::json) ON CONFLICT DO NOTHING"
    )
    connection.exec_driver_sql(insert, (as_text(rows),))


def restore(connection: Connection, saga_id: str, path: str | None = None) -> list[str]:
    """Put back the scopes in one archive, or in all of a locked saga's, and return the archives' paths."""
    query = """
        WITH moved AS (
            SELECT key, archive FROM stepwell.scopes WHERE saga_id = %(saga)s AND archive = coalesce(%(path)s, archive)
        )
        UPDATE stepwell.scopes SET archive = NULL, archived_checkpoints = NULL FROM moved
        WHERE saga_id = %(saga)s AND scopes.key = moved.key RETURNING moved.archive
    """
    paths = sorted(set(connection.exec_driver_sql(query, {"saga": saga_id, "path": path}).scalars()))
    for one in paths:
        for table, rows in read(connection, one).items():
            insert_rows(connection, table, rows)
    return paths


def discard(connection: Connection, saga_id: str, path: str) -> None:
    """Delete a restored archive, which a later `forget` would not find, and end the transaction.

    The archive is kept if a prune has written it again in the meantime.
    """
    query = """
        SELECT archive = %(path)s OR EXISTS (SELECT FROM stepwell.scopes WHERE saga_id = id AND archive = %(path)s)
        FROM stepwell.sagas WHERE id = %(saga)s
    """
    lock_saga(connection, saga_id)
    if not connection.exec_driver_sql(query, {"saga": saga_id, "path": path}).scalar():
        vault_of(connection).objects.delete(path)
    connection.rollback()


def restore_and_retry(connection: Connection, saga_id: str, path: str) -> NoReturn:
    """Put back the scopes that a workflow has reached again, after a reset or a restart, in place of its claim."""
    connection.rollback()
    lock_saga(connection, saga_id)
    restored = restore(connection, saga_id, path)
    connection.commit()
    if restored:
        discard(connection, saga_id, path)
    raise Restored(f"the pruned scopes of {saga_id} were restored")
