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


INSERT_EVENTS = """
    INSERT INTO stepwell.outbox (id, aggregatetype, aggregateid, type, payload, headers)
    SELECT (event->>'id')::uuid, event->>'aggregatetype', event->>'aggregateid', event->>'type', event->'payload',
           event->'headers'
    FROM jsonb_array_elements(%(events)s::text::jsonb) WITH ORDINALITY AS emitted (event, place)
    ORDER BY place
"""


def events_parameter(events: Sequence[OutboxRow]) -> str:
    return as_text([vars(event) | {"id": str(event.id)} for event in events])


def insert(connection: Connection, events: Sequence[OutboxRow]) -> None:
    # Through `text`, because a service's own engine may have any driver.
    connection.execute(
        text(INSERT_EVENTS.replace("%(events)s::text", "CAST(:events AS text)")), {"events": events_parameter(events)}
    )
