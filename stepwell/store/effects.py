"""What is known of each effect between its reservation and its record."""

from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection

from stepwell.protocol.values import Json
from stepwell.store.keys import PayloadCipher


@dataclass(frozen=True)
class Finding:
    """What became of an effect. Unless it committed, `result` is its `Cause`."""

    outcome: Literal["committed", "refused", "failed"]
    result: Json
    source: Literal["call", "verify", "person", "saga"]
    notes: Json = None
    """They have a column of their own, since a worker of format 1 reads no other field of a finding."""


@dataclass
class EffectRow:
    saga_id: str
    key: str
    name: str
    provider_key: str
    attempts: int = 0
    unsettled: list[int] = field(default_factory=list)
    """The attempts, by number, that may have been carried out or still may be."""
    settled_through: int = 0
    """The attempts up to this one are taken not to have happened."""
    verified: int = 0
    """The number of attempts when `verify` was last asked."""
    key_since: datetime | None = None
    sent_at: datetime | None = None
    deadline: datetime | None = None
    in_flight: bool = False
    """The last attempt has not reported back."""
    not_before: datetime | None = None
    failures: int = 0
    error: str | None = None
    ruling: Literal["retry", "give_up"] | None = None
    """A person says that it did not happen, and what to do now."""
    finding: Finding | None = None
    recorded: bool = False


_NAMES = [*(column.name for column in fields(EffectRow)), "notes"]
_COLUMNS = ", ".join(_NAMES)


def save(connection: Connection, row: EffectRow, *, overwrite: bool = True) -> None:
    # Once it is recorded, the result is the journal's to keep.
    finding = row.finding and replace(row.finding, result=None, notes=None) if row.recorded else row.finding
    cipher, plain = PayloadCipher(connection, row.saga_id), dict(vars(finding)) if finding else {}
    notes = plain.pop("notes", None)
    update = "UPDATE SET " + ", ".join(f"{name} = excluded.{name}" for name in _NAMES[2:])
    connection.exec_driver_sql(
        f"""
        INSERT INTO stepwell.effects ({_COLUMNS}) VALUES ({", ".join(f"%({name})s" for name in _NAMES)})
        ON CONFLICT (saga_id, key) DO {update if overwrite else "NOTHING"}
        """,
        vars(row) | {"finding": cipher.dump_optional(plain or None), "notes": cipher.dump_optional(notes)},
    )


def locked(connection: Connection, saga_id: str, key: str) -> tuple[EffectRow, datetime]:
    """The row, and the database's time."""
    *values, now = connection.exec_driver_sql(
        f"SELECT {_COLUMNS}, clock_timestamp() FROM stepwell.effects WHERE saga_id = %s AND key = %s FOR UPDATE",
        (saga_id, key),
    ).one()
    return _read(connection, values), now


def exists(connection: Connection, saga_id: str, key: str) -> bool:
    query = "SELECT EXISTS (SELECT FROM stepwell.effects WHERE saga_id = %s AND key = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id, key)).scalar())


def rename(connection: Connection, saga_id: str, key: str, new_key: str) -> None:
    """Move an effect's row to another key, with those of the tries at undoing it."""
    connection.exec_driver_sql(
        """
        UPDATE stepwell.effects SET key = left(key, -length(%(old)s::text)) || %(new)s::text
        WHERE saga_id = %(saga)s AND regexp_replace(key, '^undo-[0-9]+:', '') = %(old)s
        """,
        {"saga": saga_id, "old": key, "new": new_key},
    )


def of_saga(connection: Connection, saga_id: str) -> list[EffectRow]:
    query = f"SELECT {_COLUMNS} FROM stepwell.effects WHERE saga_id = %s ORDER BY sent_at, key"
    return [_read(connection, list(row)) for row in connection.exec_driver_sql(query, (saga_id,)).all()]


def installation_id(connection: Connection) -> str | None:
    return connection.exec_driver_sql("SELECT id::text FROM stepwell.installation").scalar()


def _read(connection: Connection, values: list[Json]) -> EffectRow:
    named = dict(zip(_NAMES, values, strict=True))
    cipher, notes = PayloadCipher(connection), named.pop("notes")
    if named["finding"]:
        named["finding"] = Finding(**cipher.load(named["finding"]), notes=cipher.load_optional(notes))
    return EffectRow(**named)
