"""A saga's stream: what its graphs and agents report as they run, in `stepwell.stream_chunks`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from stepwell.protocol.values import Json, as_text
from stepwell.store.connection import as_store_connection
from stepwell.store.keys import PayloadCipher

PAGE_CHUNKS = 500
PAGE_BYTES = 1024 * 1024
"""A page ends with the chunk that reaches this size."""
_LAST_POSITION = 2**63 - 1


@dataclass(frozen=True)
class NewChunk:
    """One item for a stream, before it has a position. Its fields are stored, so only ever add one, with a default."""

    run: str
    """The journal key of the run that reports it."""
    type: str
    """One of LangGraph's stream modes, an agent's `text` or `reply`, or `retry`, `pause`, `error`, `end` or `undo`."""
    data: Json = None
    namespace: Sequence[str] = field(default_factory=list)
    """The path of the subgraph that it comes from, as LangGraph gives it."""


@dataclass(frozen=True)
class Chunk:
    """One item of a saga's stream, such as a model's token or a node's update.

    Attributes:
        position: Its place in the saga's stream, counted from 1. Pass it as `after` to go on from here.
        run: The journal key of the run that reported it, such as `graph:Billing#1`.
        type: A stream mode of the run, such as `messages`, an agent's `text` or `reply`, or else `retry`,
            `pause`, `error`, `end`, `undo` or `pruned`, which stands for chunks that have been deleted.
        data: What was reported, as JSON data.
        namespace: The path of the subgraph that it comes from. It is empty for the run's own graph.
    """

    position: int
    run: str
    type: str
    data: Json
    namespace: list[str]


@dataclass(frozen=True)
class StreamPage:
    """Some chunks of a saga's stream, and how the saga stood at the same instant."""

    status: str | None
    """It is `None` if the saga has committed nothing."""
    retired: str | None
    attention: dict[str, str]
    length: int
    """The position of the last chunk that was ever added."""
    chunks: list[Chunk]


def pack(connection: Connection, saga_id: str, chunks: Sequence[NewChunk]) -> str | None:
    """Return the chunks as `stepwell.append_chunks` takes them, or `None` if there are none."""
    cipher = PayloadCipher(connection, saga_id)
    return as_text([cipher.pack(_as_storable(chunk)) for chunk in chunks]) if chunks else None


def append(connection: Connection, saga_id: str, chunk: NewChunk) -> None:
    """Add a chunk to the end of a saga's stream."""
    connection.exec_driver_sql("SELECT stepwell.append_chunks(%s, %s)", (saga_id, pack(connection, saga_id, [chunk])))


def append_with_next(connection: Connection, saga_id: str, chunks: Sequence[NewChunk]) -> None:
    """Add chunks in the connection's next round trip."""
    if chunks:
        statement = ("SELECT stepwell.append_chunks($1, $2)", saga_id, pack(connection, saga_id, chunks))
        as_store_connection(connection).defer(statement)


def append_for_attempt(connection: Connection, saga_id: str, effect_key: str, attempt: int, chunk: NewChunk) -> None:
    """Add a chunk for an attempt of an effect and commit, unless the effect has a later attempt or its outcome."""
    query = """
        SELECT true FROM stepwell.effects WHERE saga_id = %s AND key = %s AND attempts = %s AND finding IS NULL
          AND NOT recorded FOR SHARE
    """
    if connection.exec_driver_sql(query, (saga_id, effect_key, attempt)).scalar():
        append(connection, saga_id, chunk)
        connection.commit()


def read_page(connection: Connection, saga_id: str, after: int) -> StreamPage:
    """Return the next chunks after a position. Raise `Forgotten` if their key has been destroyed.

    It is one statement, so a saga that has ended is never seen without its last chunk.
    """
    rows = connection.exec_driver_sql(
        """
        SELECT status, CASE WHEN is_forgotten THEN 'forgotten' WHEN archive IS NOT NULL THEN 'archived' END,
               coalesce(attention, '{}'), coalesce(length, 0), page.position, chunk
        FROM (SELECT) AS always
        LEFT JOIN stepwell.sagas ON id = %(saga)s
        LEFT JOIN stepwell.streams ON saga_id = %(saga)s
        LEFT JOIN (
            SELECT position, chunk, sum(octet_length(chunk)) OVER (ORDER BY position) - octet_length(chunk) AS before
            FROM stepwell.stream_chunks WHERE saga_id = %(saga)s AND position > %(after)s::bigint
            ORDER BY position LIMIT %(count)s
        ) AS page ON before < %(bytes)s
        ORDER BY page.position
        """,
        {"saga": saga_id, "after": min(after, _LAST_POSITION), "count": PAGE_CHUNKS, "bytes": PAGE_BYTES},
    ).all()
    status, retired, attention, length = rows[0][:4]
    cipher, chunks, size = PayloadCipher(connection), list[Chunk](), 0
    for row in rows:
        # The size is counted again, since a chunk in object storage is far larger than its row.
        if retired or row.position is None or size >= PAGE_BYTES:
            break
        text = cipher.unpack(row.chunk)
        size += len(text)
        stored = json.loads(text)
        chunks.append(Chunk(row.position, stored["run"], stored["type"], stored["data"], stored["namespace"]))
    return StreamPage(status, retired, attention, length, chunks)


def _as_storable(chunk: NewChunk) -> str:
    """Return a chunk as JSON. A token may end in half of a surrogate pair, which Postgres takes only as an escape."""
    return as_text(vars(chunk)).encode(errors="backslashreplace").decode()
