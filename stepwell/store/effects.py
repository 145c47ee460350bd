"""The `stepwell.effects` table: each effect's attempts, from its reservation until its outcome is in the journal."""

from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection

from stepwell.protocol.values import Json
from stepwell.store.keys import PayloadCipher


@dataclass(frozen=True)
class EffectOutcome:
    """The established outcome of an effect, and how it was established."""

    outcome: Literal["committed", "refused", "failed"]
    result: Json
    """What the effect returned or, if it was refused or failed, its `Cause`."""
    source: Literal["call", "verify", "person", "saga"]
    notes: Json = None
    """The notes on the result. They have their own column, as a worker of format 1 rejects unknown fields."""


@dataclass
class EffectRow:
    """One effect's row in `stepwell.effects`. Each field is the column of the same name."""

    saga_id: str
    key: str
    name: str
    provider_key: str
    """The idempotency key that is sent to the provider."""
    attempts: int = 0
    unsettled: list[int] = field(default_factory=list)
    """The numbers of the attempts whose outcome is unknown: they may have taken effect, or still may."""
    settled_through: int = 0
    """The attempts up to and including this number are taken not to have happened."""
    verified: int = 0
    """The number of attempts that had been made when `verify` was last called."""
    key_since: datetime | None = None
    """The time from which the lifetime of the provider key is counted."""
    sent_at: datetime | None = None
    """When the latest attempt began."""
    deadline: datetime | None = None
    """When the latest attempt times out."""
    in_flight: bool = False
    """Whether the latest attempt has yet to report back."""
    not_before: datetime | None = None
    """The earliest time for the next attempt."""
    failures: int = 0
    error: str | None = None
    ruling: Literal["retry", "give_up"] | None = None
    """What an operator chose to do, after confirming that the effect did not happen."""
    finding: EffectOutcome | None = None
    recorded: bool = False
    """Whether the outcome is in the journal."""


_NAMES = [*(column.name for column in fields(EffectRow)), "notes"]
_COLUMNS = ", ".join(_NAMES)


def save(connection: Connection, row: EffectRow, *, overwrite: bool = True) -> None:
    """Insert an effect's row. If it exists, replace it, or with `overwrite=False` leave it as it is."""
    finding = row.finding
    if finding and row.recorded:
        # The journal has the result now, so this table keeps no second copy.
        finding = replace(finding, result=None, notes=None)
    finding_fields = dict(vars(finding)) if finding else {}
    notes = finding_fields.pop("notes", None)
    cipher = PayloadCipher(connection, row.saga_id)
    update = "UPDATE SET " + ", ".join(f"{name} = excluded.{name}" for name in _NAMES[2:])
    connection.exec_driver_sql(
        f"""
        INSERT INTO stepwell.effects ({_COLUMNS}) VALUES ({", ".join(f"%({name})s" for name in _NAMES)})
        ON CONFLICT (saga_id, key) DO {update if overwrite else "NOTHING"}
        """,
        vars(row) | {"finding": cipher.dump_optional(finding_fields or None), "notes": cipher.dump_optional(notes)},
    )


def read_for_update(connection: Connection, saga_id: str, key: str) -> tuple[EffectRow, datetime]:
    """Lock an effect's row, which must exist, and return it with the database's current time."""
    *values, now = connection.exec_driver_sql(
        f"SELECT {_COLUMNS}, clock_timestamp() FROM stepwell.effects WHERE saga_id = %s AND key = %s FOR UPDATE",
        (saga_id, key),
    ).one()
    return _parse_row(connection, values), now


def exists(connection: Connection, saga_id: str, key: str) -> bool:
    """Return whether the effect has a row."""
    query = "SELECT EXISTS (SELECT FROM stepwell.effects WHERE saga_id = %s AND key = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id, key)).scalar())


def rename(connection: Connection, saga_id: str, key: str, new_key: str) -> None:
    """Move an effect's row to another key, along with the rows of the attempts to undo it."""
    connection.exec_driver_sql(
        """
        UPDATE stepwell.effects SET key = left(key, -length(%(old)s::text)) || %(new)s::text
        WHERE saga_id = %(saga)s AND regexp_replace(key, '^undo-[0-9]+:', '') = %(old)s
        """,
        {"saga": saga_id, "old": key, "new": new_key},
    )


def of_saga(connection: Connection, saga_id: str) -> list[EffectRow]:
    """Return the rows of a saga's effects, in the order in which they were last sent."""
    query = f"SELECT {_COLUMNS} FROM stepwell.effects WHERE saga_id = %s ORDER BY sent_at, key"
    return [_parse_row(connection, list(row)) for row in connection.exec_driver_sql(query, (saga_id,)).all()]


def installation_id(connection: Connection) -> str | None:
    """Return the id that keeps this database's provider keys apart from other installations'."""
    return connection.exec_driver_sql("SELECT id::text FROM stepwell.installation").scalar()


def _parse_row(connection: Connection, values: list[Json]) -> EffectRow:
    named = dict(zip(_NAMES, values, strict=True))
    cipher, notes = PayloadCipher(connection), named.pop("notes")
    if named["finding"]:
        named["finding"] = EffectOutcome(**cipher.load(named["finding"]), notes=cipher.load_optional(notes))
    return EffectRow(**named)
