"""Read an agent's transcript, which is stored only as the journal rows of its model turns and tool calls."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from stepwell.protocol.values import Json
from stepwell.store.keys import PACKED, PayloadCipher

_AMONG = "FROM stepwell.journal WHERE saga_id = %s AND key = ANY(%s::text[])"


@dataclass(frozen=True)
class TraceEntry:
    """The unpacked arguments and result of one journal row, such as a model's turn or a hand-off."""

    key: str
    arguments: Json
    result: Json


def rows(connection: Connection, saga_id: str, keys: Sequence[str]) -> dict[str, TraceEntry]:
    """Return the saga's entries for these keys, by key."""
    found = connection.exec_driver_sql(f"SELECT key, arguments, result {_AMONG}", (saga_id, list(keys)))
    return {entry.key: entry for entry in _parse_entries(connection, found)}


def result_previews(
    connection: Connection, saga_id: str, keys: Sequence[str], characters: int
) -> dict[str, tuple[str, int]]:
    """Return, by key, the first characters of each result's JSON and its full size in bytes."""
    query = f"""
        SELECT key, CASE WHEN starts_with(result, '{PACKED}') THEN result ELSE substr(result, 1, %s) END,
               octet_length(result) {_AMONG}
    """
    cipher, found = PayloadCipher(connection), {}
    for key, text, size in connection.exec_driver_sql(query, (characters, saga_id, list(keys))).all():
        unpacked = cipher.unpack(text)
        found[key] = unpacked[:characters], size if unpacked is text else len(unpacked.encode())
    return found


def state(connection: Connection, saga_id: str) -> dict[str, Json]:
    """Return the saga's current state."""
    text = connection.exec_driver_sql("SELECT state FROM stepwell.sagas WHERE id = %s", (saga_id,)).scalar_one()
    return dict(PayloadCipher(connection).load(text))


def trace(connection: Connection, saga_id: str, turns: str, hand_offs: str, limit: int) -> list[TraceEntry]:
    """Return the saga's first model turns and hand-offs, in order, beginning with any that a fork inherited.

    `turns` and `hand_offs` are SQL `LIKE` patterns for the names of those entries.
    """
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
    return _parse_entries(connection, found)


def _parse_entries(connection: Connection, found: Iterable[Sequence[str]]) -> list[TraceEntry]:
    cipher = PayloadCipher(connection)
    return [TraceEntry(key, cipher.load(arguments), cipher.load(result)) for key, arguments, result in list(found)]
