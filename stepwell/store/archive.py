"""All of one saga's rows, as they are stored. The same dossier comes from Postgres and from an archive."""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.payloads.packing import FORGOTTEN, PACKED_BLOB
from stepwell.protocol.values import as_text
from stepwell.store.keys import PACKED, vault_of
from stepwell.store.queries import Position
from stepwell.timing.blocking import off_the_loop
from stepwell.timing.throttle import pause_if_due, throttled

Row = dict[str, Any]
SagaArchive = dict[str, list[Row]]
"""Rows as JSON, by table."""

OWN_NAMESPACE = "stepwell"
"""Where `stepwell.record` puts a saga's checkpoints once a graph has written to its thread."""

_FORMAT = 1
# A row can have megabytes, and the driver holds the GIL while it reads a result.
_ROWS_AT_ONCE = 32
_COMPRESSED_AT_ONCE = 256 * 1024
_MOVED = {
    "stepwell.journal": "saga_id = %(saga)s",
    "stepwell.approvals": "saga_id = %(saga)s",
    "stepwell.effects": "saga_id = %(saga)s",
    "stepwell.failures": "saga_id = %(saga)s",
    "stepwell.starts": "saga_id = %(saga)s",
    "checkpoints": "thread_id = %(saga)s",
    "checkpoint_blobs": "thread_id = %(saga)s",
    "checkpoint_writes": "thread_id = %(saga)s",
}
# A graph may share the saga's thread. Then only what the saga wrote under a namespace of its own is ever taken away.
_UNSHARED = f"""(checkpoint_ns = '{OWN_NAMESPACE}' OR NOT EXISTS (
    SELECT FROM checkpoints WHERE thread_id = %(saga)s AND NOT metadata ? 'journal_key'
))"""
_DELETED = {table: where if "." in table else f"{where} AND {_UNSHARED}" for table, where in _MOVED.items()}
# A blob's version ends in the id of the checkpoint that wrote it.
_OWN_BLOB = """split_part(version, '.', 2) IN (
    SELECT checkpoint_id FROM stepwell.journal WHERE saga_id = %(saga)s
)"""
_TABLES = {"stepwell.sagas": "id = %(saga)s"} | _MOVED
_ALL_ROWS = " UNION ALL ".join(
    f"SELECT '{table}', to_json(t)::text FROM {table} AS t WHERE {condition}" for table, condition in _TABLES.items()
)

_IS_FINISHED = "(status IN ('completed', 'undone', 'dismissed') AND attention = '{}')"
# A saga that delegated it may yet have it undone, and a fork of it may yet ask whether it was.
_RELIANT = f"""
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
    """One statement, and so as of one instant. For an archived saga, `head` is the row that stayed."""
    dossier: SagaArchive = {table: [] for table in _TABLES}
    for table, row in _rows(connection, saga_id):
        dossier[table].append(json.loads(row))
    if not dossier["stepwell.sagas"]:
        return None
    [head] = dossier["stepwell.sagas"]
    if head["archive"]:
        dossier = _read_archive(connection, head["archive"])
    return dossier | {"head": [head]}


def _rows(connection: Connection, saga_id: str) -> Iterator[tuple[str, str]]:
    """Each row's table, and the row as JSON. They come through a cursor, so that no one result is large."""
    connection.exec_driver_sql(f"DECLARE saga_rows NO SCROLL CURSOR FOR {_ALL_ROWS}", {"saga": saga_id})
    while True:
        rows = connection.exec_driver_sql(f"FETCH {_ROWS_AT_ONCE} FROM saga_rows").all()
        yield from ((table, row) for table, row in throttled(rows))
        if len(rows) < _ROWS_AT_ONCE:
            break
    connection.exec_driver_sql("CLOSE saga_rows")


def _read_archive(connection: Connection, path: str) -> SagaArchive:
    data = vault_of(connection).objects.get(path)
    try:
        if path != off_the_loop(partial(_path_of, data)):
            raise ValueError("it has been altered")
        archive = json.loads(off_the_loop(partial(gzip.decompress, data)), object_hook=_after_a_pause)
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise SetupError(f"The archive {path} cannot be read: {error}.") from None
    if archive["format"] > _FORMAT:
        raise SetupError(f"The archive {path} is from a newer Stepwell.")
    return dict(archive["tables"])


def _after_a_pause(parsed: Row) -> Row:
    """With no hook, the parser would hold the GIL for the whole archive."""
    pause_if_due()
    return parsed


def _compressed_archive(connection: Connection, saga_id: str) -> bytes:
    """The rows go in as Postgres wrote them. They are never parsed, and never all in memory uncompressed."""
    output, pending = io.BytesIO(), bytearray()
    with gzip.GzipFile(fileobj=output, mode="wb", compresslevel=6, mtime=0) as file:
        for piece in _archive_pieces(connection, saga_id):
            pending += piece.encode()
            if len(pending) >= _COMPRESSED_AT_ONCE:
                off_the_loop(partial(file.write, bytes(pending)))
                pending.clear()
        file.write(pending)
    return output.getvalue()


def _archive_pieces(connection: Connection, saga_id: str) -> Iterator[str]:
    yield f'{{"format":{_FORMAT},"tables":{{'
    unwritten, separator = set(_TABLES), ""
    # Postgres runs the parts of a cursor's UNION ALL one by one. If a table came twice, `remove` would raise.
    for table, rows in groupby(_rows(connection, saga_id), key=itemgetter(0)):
        unwritten.remove(table)
        yield f'{separator}"{table}":['
        yield from (f",{row}" if place else row for place, (_, row) in enumerate(rows))
        yield "]"
        separator = ","
    yield "".join(f',"{table}":[]' for table in sorted(unwritten)) + "}}"


def _path_of(data: bytes) -> str:
    name = hashlib.sha256(data).hexdigest()
    return f"sagas/{name[:2]}/{name}.json.gz"


def unfinished_around(connection: Connection, saga_id: str) -> str | None:
    """This saga, or one that relies on it, if that is open or needs attention."""
    return connection.exec_driver_sql(_RELIANT, {"saga": saga_id}).scalar()


def old_enough(connection: Connection, age: timedelta, after: Position | None, limit: int) -> list[Position]:
    """Each finished saga's time of creation and its id, in that order."""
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
    """The object is written first, and the rows go in one commit. Killed between the two, it writes the same again."""
    lock = "SELECT archive IS NULL FROM stepwell.sagas WHERE id = %s FOR UPDATE SKIP LOCKED"
    if not connection.exec_driver_sql(lock, (saga_id,)).scalar() or unfinished_around(connection, saga_id):
        return False
    data = _compressed_archive(connection, saga_id)
    vault_of(connection).objects.put(path := off_the_loop(partial(_path_of, data)), data)
    deletions = ", ".join(
        f"d{n} AS (DELETE FROM {table} WHERE {where})" for n, (table, where) in enumerate(_DELETED.items())
    )
    stub = "UPDATE stepwell.sagas SET archive = %(path)s, state = '{}', channel_versions = '{}' WHERE id = %(saga)s"
    connection.exec_driver_sql(f"WITH {deletions} {stub}", {"saga": saga_id, "path": path})
    connection.commit()
    return True


def restore(connection: Connection, saga_id: str) -> str | None:
    """Put an archived saga's rows back, and give the object that is then of no more use. The caller commits."""
    lock = "SELECT archive FROM stepwell.sagas WHERE id = %s FOR UPDATE"
    if not (path := connection.exec_driver_sql(lock, (saga_id,)).scalar()):
        return None
    tables = _read_archive(connection, path)
    for table in _MOVED:
        insert = f"INSERT INTO {table} SELECT * FROM json_populate_recordset(NULL::{table}, %s::json)"
        insert += " ON CONFLICT DO NOTHING"  # the rows of a thread that a graph shares were left in place
        connection.exec_driver_sql(insert, (as_text(tables[table]),))
    [saga] = tables["stepwell.sagas"]
    connection.exec_driver_sql(
        "UPDATE stepwell.sagas SET archive = NULL, state = %s, channel_versions = %s::jsonb WHERE id = %s",
        (saga["state"], as_text(saga["channel_versions"]), saga_id),
    )
    return str(path)


def discard(connection: Connection, saga_id: str, path: str) -> None:
    """Delete a restored saga's object, which a later `forget` would not find. A pruning may have written it anew."""
    lock = "SELECT archive FROM stepwell.sagas WHERE id = %s FOR UPDATE"
    if connection.exec_driver_sql(lock, (saga_id,)).scalar() != path:
        vault_of(connection).objects.delete(path)
    connection.rollback()


def with_subtasks(connection: Connection, saga_id: str) -> list[str]:
    query = """
        WITH RECURSIVE family (id) AS (
            SELECT %s::text UNION SELECT subtask_id FROM stepwell.requests JOIN family ON saga_id = family.id
        )
        SELECT id FROM family WHERE id IS NOT NULL
    """
    return list(connection.exec_driver_sql(query, (saga_id,)).scalars())


def mark_forgotten(connection: Connection, saga_id: str) -> None:
    """Also blanks what is in clear: errors and reasons, and values from before encryption was turned on."""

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
             starts AS (UPDATE stepwell.starts SET input = NULL WHERE saga_id = %(saga)s),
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
    query = "SELECT id FROM stepwell.sagas WHERE id > %s ORDER BY id LIMIT %s"
    return list(connection.exec_driver_sql(query, (after, limit)).scalars())


def headless(connection: Connection) -> list[str]:
    """Ids that have a journal or a chain of checkpoints, and no saga."""
    query = """
        SELECT saga_id FROM stepwell.journal UNION SELECT thread_id FROM checkpoints WHERE metadata ? 'journal_key'
        EXCEPT SELECT id FROM stepwell.sagas
    """
    return list(connection.exec_driver_sql(query).scalars())
