"""An agent's transcript, which is nothing but its turns' and its tools' rows in the journal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from stepwell.protocol.values import Json
from stepwell.store.keys import PACKED, PayloadCipher

_AMONG = "FROM stepwell.journal WHERE saga_id = %s AND key = ANY(%s::text[])"


@dataclass(frozen=True)
class TraceEntry:
    """A turn of a model, or a hand-off."""

    key: str
    arguments: Json
    result: Json


def rows(connection: Connection, saga_id: str, keys: Sequence[str]) -> dict[str, TraceEntry]:
    found = connection.exec_driver_sql(f"SELECT key, arguments, result {_AMONG}", (saga_id, list(keys)))
    return {entry.key: entry for entry in _entries(connection, found)}


def beginnings(
    connection: Connection, saga_id: str, keys: Sequence[str], characters: int
) -> dict[str, tuple[str, int]]:
    """The first characters of each result as JSON, and its whole size in bytes."""
    query = f"""
        SELECT key, CASE WHEN starts_with(result, '{PACKED}') THEN result ELSE substr(result, 1, %s) END,
               octet_length(result) {_AMONG}
    """
    cipher, found = PayloadCipher(connection), {}
    for key, text, size in connection.exec_driver_sql(query, (characters, saga_id, list(keys))).all():
        whole = cipher.unpack(text)
        found[key] = whole[:characters], size if whole is text else len(whole.encode())
    return found


def state(connection: Connection, saga_id: str) -> dict[str, Json]:
    text = connection.exec_driver_sql("SELECT state FROM stepwell.sagas WHERE id = %s", (saga_id,)).scalar_one()
    return dict(PayloadCipher(connection).load(text))


def trace(connection: Connection, saga_id: str, turns: str, hand_offs: str, limit: int) -> list[TraceEntry]:
    """The first entries, given patterns for their names. What a fork inherited comes first."""
    found = connection.exec_driver_sql(
        """
        SELECT entry.key, coalesce(asked.arguments, entry.arguments), entry.result FROM stepwell.journal AS entry
        LEFT JOIN stepwell.journal AS asked
            ON entry.kind = 'effect' AND (asked.saga_id, asked.key) = (entry.saga_id, substr(entry.key, 7))
        WHERE entry.saga_id = %s AND entry.outcome = 'committed'
          AND (entry.kind = 'effect' AND entry.name LIKE %s OR entry.kind = 'step' AND entry.name LIKE %s)
        ORDER BY entry.seq NULLS FIRST, entry.at LIMIT %s
        """,
        (saga_id, turns, hand_offs, limit),
    )
    return _entries(connection, found)


def _entries(connection: Connection, found: Iterable[Sequence[str]]) -> list[TraceEntry]:
    cipher = PayloadCipher(connection)
    return [TraceEntry(key, cipher.load(arguments), cipher.load(result)) for key, arguments, result in list(found)]
