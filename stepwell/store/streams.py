"""A saga's stream: what its graphs and agents report as they run, in `stepwell.stream_chunks`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from stepwell.protocol.values import Json, as_text
from stepwell.store.keys import PayloadCipher


@dataclass(frozen=True)
class NewChunk:
    """One item for a stream, before it has a position. Its fields are stored, so only ever add one, with a default."""

    run: str
    """The journal key of the run that reports it."""
    type: str
    """One of LangGraph's stream modes, or one of Stepwell's own: `retry`, `pause`, `error`, `end` and `undo`."""
    data: Json = None
    namespace: Sequence[str] = field(default_factory=list)
    """The path of the subgraph that it comes from, as LangGraph gives it."""


def pack(connection: Connection, saga_id: str, chunks: Sequence[NewChunk]) -> str | None:
    """Return the chunks as `stepwell.append_chunks` takes them, or `None` if there are none."""
    cipher = PayloadCipher(connection, saga_id)
    return as_text([cipher.dump(vars(chunk)) for chunk in chunks]) if chunks else None


def append(connection: Connection, saga_id: str, chunk: NewChunk) -> None:
    """Add a chunk to the end of a saga's stream."""
    connection.exec_driver_sql("SELECT stepwell.append_chunks(%s, %s)", (saga_id, pack(connection, saga_id, [chunk])))
