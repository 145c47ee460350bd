"""Writing events."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from sqlalchemy import Connection, text

from stepwell.values import Json, as_text


@dataclass(frozen=True)
class OutboxRow:
    id: UUID
    aggregatetype: str
    aggregateid: str
    type: str
    payload: Json
    headers: dict[str, str]


def as_plain(events: Sequence[OutboxRow]) -> list[Json]:
    """For the function `stepwell.emit`."""
    return [vars(event) | {"id": str(event.id)} for event in events]


def insert(connection: Connection, events: Sequence[OutboxRow]) -> None:
    # Through `text`, because a service's own engine may have any driver.
    query = text("SELECT stepwell.emit(CAST(CAST(:events AS text) AS jsonb))")
    connection.execute(query, {"events": as_text(as_plain(events))})
