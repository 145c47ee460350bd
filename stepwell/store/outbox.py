"""Write events to `stepwell.outbox`. The relay's queries are in `lanes.py`, and the operators' are in `backlog.py`."""

from collections.abc import Sequence
from dataclasses import dataclass
from uuid import UUID

from pydantic_core import to_json
from sqlalchemy import Connection, text

from stepwell.protocol.values import Json


@dataclass(frozen=True)
class OutboxRow:
    """An event to be inserted. The columns up to `payload` are those that Debezium's outbox router expects."""

    id: UUID
    aggregatetype: str
    aggregateid: str
    type: str
    payload: Json
    headers: dict[str, str]


def events_parameter(events: Sequence[OutboxRow]) -> str:
    """Return the events as the JSON argument of the SQL function `stepwell.emit`."""
    return to_json(events).decode()


def insert(connection: Connection, events: Sequence[OutboxRow]) -> None:
    """Add events to the outbox, in order, in the connection's transaction."""
    # This uses `text()`, because a service's own engine may have any driver.
    query = text("SELECT stepwell.emit(CAST(CAST(:events AS text) AS jsonb))")
    connection.execute(query, {"events": events_parameter(events)})
