"""Writing events."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from pydantic_core import to_json
from sqlalchemy import Connection, text

from stepwell.protocol.values import Json


@dataclass(frozen=True)
class OutboxRow:
    id: UUID
    aggregatetype: str
    aggregateid: str
    type: str
    payload: Json
    headers: dict[str, str]


def events_parameter(events: Sequence[OutboxRow]) -> str:
    """For the function `stepwell.emit`."""
    return to_json(events).decode()


def insert(connection: Connection, events: Sequence[OutboxRow]) -> None:
    # Through `text`, because a service's own engine may have any driver.
    query = text("SELECT stepwell.emit(CAST(CAST(:events AS text) AS jsonb))")
    connection.execute(query, {"events": events_parameter(events)})
