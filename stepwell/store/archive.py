"""Retention: load all of a saga's rows, move them to object storage and back, and erase their values.

`archive_file.py` has the format of the stored file.
"""

import json
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection

from stepwell.payloads.packing import FORGOTTEN, PACKED_BLOB
from stepwell.protocol.values import as_text
from stepwell.store import archive_file, graph_retention, scope_archive
from stepwell.store.keys import PACKED, vault_of
from stepwell.store.queries import PageCursor

Row = dict[str, Any]
SagaArchive = dict[str, list[Row]]
"""All of one saga's rows, as JSON, by table. It has the same shape from Postgres as from an archive."""

OWN_NAMESPACE = "stepwell"
"""Where `stepwell.record` puts a saga's checkpoints once a graph has written to its thread."""

# The tables whose rows move into an archive, each with the condition that selects one saga's rows.
_ARCHIVED_TABLES = {
    "stepwell.journal": "saga_id = %(saga)s",
    "stepwell.approvals": "saga_id = %(saga)s",
    "stepwell.effects": "saga_id = %(saga)s",
    "stepwell.failures": "saga_id = %(saga)s",
    "stepwell.starts": "saga_id = %(saga)s",
    "stepwell.scopes": "saga_id = %(saga)s",
    "stepwell.scope_entries": "saga_id = %(saga)s",
    "checkpoints": "thread_id = %(saga)s",
    "checkpoint_blobs": "thread_id = %(saga)s",
    "checkpoint_writes": "thread_id = %(saga)s",
}
# A graph may share the saga's thread. In that case, only the rows in the saga's own checkpoint namespace are deleted.
_IS_NOT_A_GRAPHS_ROW = f"""(checkpoint_ns = '{OWN_NAMESPACE}' OR NOT EXISTS (
    SELECT FROM checkpoints WHERE thread_id = %(saga)s AND NOT metadata ? 'journal_key'
))"""
_DELETED = {
    table: where if "." in table else f"{where} AND {_IS_NOT_A_GRAPHS_ROW}" for table, where in _ARCHIVED_TABLES.items()
}
# A blob's version ends in the id of the checkpoint that wrote it.
_OWN_BLOB = """split_part(version, '.', 2) IN (
    SELECT checkpoint_id FROM stepwell.journal WHERE saga_id = %(saga)s
)"""
_TABLES = {"stepwell.sagas": "id = %(saga)s"} | _ARCHIVED_TABLES
# An archive has no copy of such a graph's namespaces, or restoring it could bring back a thread that has been erased.
_IS_IN_SAGAS_NAMESPACE = """checkpoint_ns IN (
    SELECT checkpoint_ns FROM checkpoints WHERE thread_id = %(saga)s AND metadata ? 'journal_key'
)"""
# A stream's chunks are not archived. Its length is, so that a follower of a restored saga is told that they are gone.
_STREAM_LENGTH = {"stepwell.streams": "saga_id = %(saga)s"}
_WRITTEN = _STREAM_LENGTH | {
    table: where if "." in table else f"{where} AND ({_IS_IN_SAGAS_NAMESPACE} OR {_IS_NOT_A_GRAPHS_ROW})"
    for table, where in _TABLES.items()
}

_IS_FINISHED = "(status IN ('completed', 'undone', 'dismissed') AND attention = '{}')"
# Two kinds of saga depend on another: one that delegated it may still undo it, and a fork may ask if it was undone.
_UNFINISHED_DEPENDENT = f"""
    WITH RECURSIVE above (id) AS (
        SELECT saga_id FROM stepwell.requests WHERE subtask_id = %(saga)s
        UNION SELECT saga_id FROM stepwell.requests JOIN above ON subtask_id = above.id
    ), beside (id) AS (
        SELECT %(saga)s::text UNION SELECT saga_id FROM stepwell.forks JOIN beside ON parent_id = beside.id
    )
    SELECT id FROM stepwell.sagas WHERE id = ANY(ARRAY(TABLE above UNION TABLE beside)) AND NOT {_IS_FINISHED}
    ORDER BY id <> %(saga)s LIMIT 1
"""


def load(connection: Connection, saga_id: str) -> SagaArchive | None:
    """Return all of a saga's rows as of one instant, from Postgres and its archives, or `None` if it is unknown.

    The extra key "head" holds the saga's current row in `stepwell.sagas`, which stays there when it is archived.
    """
    tables: SagaArchive = {table: [] for table in _TABLES}
    for table, row in scope_archive.stream_rows(connection, _TABLES, {"saga": saga_id}):
        tables[table].append(json.loads(row))
    if not tables["stepwell.sagas"]:
        return None
    [saga_row] = tables["stepwell.sagas"]
    if saga_row["archive"]:
        # An older archive lacks some tables, and an older worker leaves their rows where they are.
        tables |= scope_archive.read(connection, saga_row["archive"])
    for path in sorted({scope["archive"] for scope in tables["stepwell.scopes"]} - {None}):
        for table, rows in scope_archive.read(connection, path).items():
            tables.setdefault(table, []).extend(rows)
    return tables | {"head": [saga_row]}


def unfinished_self_or_dependent(connection: Connection, saga_id: str) -> str | None:
    """Return the id of this saga, or of a saga that depends on it, if that is open or needs attention."""
    return connection.exec_driver_sql(_UNFINISHED_DEPENDENT, {"saga": saga_id}).scalar()


def archivable_page(connection: Connection, age: timedelta, after: PageCursor | None, limit: int) -> list[PageCursor]:
    """Return a page of the finished, unarchived sagas that have not changed for `age`, oldest first."""
    query = f"""
        SELECT to_json(created_at) #>> '{{}}', id FROM stepwell.sagas
        WHERE archive IS NULL AND created_at BETWEEN %(at)s::text::timestamptz AND now() - %(age)s
          AND (created_at, id) > (%(at)s::text::timestamptz, %(id)s)
          AND updated_at <= now() - %(age)s AND {_IS_FINISHED}
        ORDER BY sagas.created_at, id LIMIT %(limit)s
    """
    at, saga_id = after or ("-infinity", "")
    parameters = {"age": age, "at": at, "id": saga_id, "limit": limit}
    return [(at, saga_id) for at, saga_id in connection.exec_driver_sql(query, parameters)]


def archive(connection: Connection, saga_id: str) -> bool:
    """Move a saga's rows to object storage, and commit.

    Return false, with nothing changed, if the saga is locked, already archived, unfinished or needed by another.

    The object is written first, and the rows are then deleted in one commit. After a crash between the two, the next
    attempt writes the same object again.
    """
    lock = "SELECT archive IS NULL FROM stepwell.sagas WHERE id = %s FOR UPDATE SKIP LOCKED"
    if not connection.exec_driver_sql(lock, (saga_id,)).scalar() or unfinished_self_or_dependent(connection, saga_id):
        return False
    runs = graph_retention.prepare_archive(connection, saga_id)
    of_graphs, chosen = graph_retention.TABLES if runs else {}, runs | {"saga": saga_id}
    tables = _WRITTEN | of_graphs
    data = archive_file.encode(tables, scope_archive.stream_rows(connection, tables, chosen))
    path = archive_file.path_of(data)
    vault_of(connection).objects.put(path, data)
    graph_retention.delete_stream(connection, saga_id)
    deletions = scope_archive.deletions_of(_DELETED | of_graphs)
    update_saga = (
        "UPDATE stepwell.sagas SET archive = %(path)s, state = '{}', channel_versions = '{}' WHERE id = %(saga)s"
    )
    connection.exec_driver_sql(f"WITH {deletions} {update_saga}", chosen | {"path": path})
    connection.commit()
    return True


def restore(connection: Connection, saga_id: str) -> list[str]:
    """Put back all of a saga's rows that are archived, its scopes' too, and return the paths of the archives.

    The caller commits, and then passes each path to `scope_archive.discard`.
    """
    lock = "SELECT archive FROM stepwell.sagas WHERE id = %s FOR UPDATE"
    if not (path := connection.exec_driver_sql(lock, (saga_id,)).scalar()):
        return scope_archive.restore(connection, saga_id)
    tables = scope_archive.read(connection, path)
    for table in _ARCHIVED_TABLES | _STREAM_LENGTH | graph_retention.TABLES:
        scope_archive.insert_rows(connection, table, tables.get(table, []))
    [saga] = tables["stepwell.sagas"]
    connection.exec_driver_sql(
        "UPDATE stepwell.sagas SET archive = NULL, state = %s, channel_versions = %s::jsonb WHERE id = %s",
        (saga["state"], as_text(saga["channel_versions"]), saga_id),
    )
    return [path, *scope_archive.restore(connection, saga_id)]


def with_subtasks(connection: Connection, saga_id: str) -> list[str]:
    """Return the ids of a saga and of its subtasks, at any depth."""
    query = """
        WITH RECURSIVE family (id) AS (
            SELECT %s::text UNION SELECT subtask_id FROM stepwell.requests JOIN family ON saga_id = family.id
        )
        SELECT id FROM family WHERE id IS NOT NULL
    """
    return list(connection.exec_driver_sql(query, (saga_id,)).scalars())


def mark_forgotten(connection: Connection, saga_id: str) -> None:
    """Flag a saga as forgotten, and blank what destroying its key would leave readable.

    That is its errors and reasons, and the values from before encryption was turned on.
    """

    def blanked(column: str) -> str:
        return f"{column} = CASE WHEN {column} ~ '^({PACKED}|null$)' IS NOT FALSE THEN {column} ELSE %(blank)s END"

    connection.exec_driver_sql(
        f"""
        WITH failures AS (UPDATE stepwell.failures SET message = '' WHERE saga_id = %(saga)s),
             effects AS (UPDATE stepwell.effects SET error = NULL, notes = NULL WHERE saga_id = %(saga)s),
             approvals AS (UPDATE stepwell.approvals SET reason = NULL, {blanked("subject")} WHERE saga_id = %(saga)s),
             journal AS (
                 UPDATE stepwell.journal SET {blanked("arguments")}, {blanked("result")}, notes = NULL
                 WHERE saga_id = %(saga)s
             ),
             starts AS (UPDATE stepwell.starts SET input = NULL, continuation = NULL WHERE saga_id = %(saga)s),
             blobs AS (
                 UPDATE checkpoint_blobs SET type = '{PACKED_BLOB}', blob = convert_to(%(blank)s, 'UTF8')
                 WHERE thread_id = %(saga)s AND type <> '{PACKED_BLOB}' AND {_OWN_BLOB}
             ),
             inline AS (
                 UPDATE checkpoints SET checkpoint = jsonb_set(checkpoint, '{{channel_values}}', (
                     SELECT jsonb_object_agg(name, %(blank)s::jsonb)
                     FROM jsonb_object_keys(checkpoint->'channel_values') AS name
                 ))
                 WHERE thread_id = %(saga)s AND checkpoint->'channel_values' <> '{{}}' AND metadata ? 'journal_key'
             )
        UPDATE stepwell.sagas SET is_forgotten = true WHERE id = %(saga)s
        """,
        {"saga": saga_id, "blank": as_text(FORGOTTEN)},
    )


def ids_after(connection: Connection, after: str, limit: int) -> list[str]:
    """Return a page of saga ids, in order."""
    query = "SELECT id FROM stepwell.sagas WHERE id > %s ORDER BY id LIMIT %s"
    return list(connection.exec_driver_sql(query, (after, limit)).scalars())


def orphaned_ids(connection: Connection) -> list[str]:
    """Return the ids that have journal rows or Stepwell's checkpoints, but no row in `stepwell.sagas`."""
    query = """
        SELECT saga_id FROM stepwell.journal UNION SELECT thread_id FROM checkpoints WHERE metadata ? 'journal_key'
        EXCEPT SELECT id FROM stepwell.sagas
    """
    return list(connection.exec_driver_sql(query).scalars())
