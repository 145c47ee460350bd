"""What a commit stores besides the user's own writes: events, state updates and chunks of the saga's stream."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from uuid import uuid4

from pydantic import BaseModel

from stepwell.definitions.event import NOTES_HEADER, plain_event
from stepwell.protocol.cloud_events import cloud_event, source_for
from stepwell.protocol.messages import PlainEvent
from stepwell.protocol.values import MAX_BYTES, Unstorable, as_text, contains_nul, to_plain
from stepwell.protocol.values.exact import as_in_jsonb
from stepwell.store.outbox import OutboxRow
from stepwell.store.streams import NewChunk
from stepwell.telemetry.spans import TRACE_CONTEXT

# The database sets an event's time later, so the size check assumes the longest possible timestamp.
_LONGEST_TIME = datetime.fromisoformat("2000-01-01T00:00:00.000001+01:00")


@dataclass(frozen=True)
class Update:
    """New values for some of a saga's state channels."""

    channels: Mapping[str, object]
    reduces: bool = True
    """Whether a channel's reducer merges the value. Otherwise the value overwrites the channel."""
    is_internal: bool = False
    """Whether this is plain JSON from Stepwell itself, such as its internal channels, whose names start with `_`."""


Change = OutboxRow | Update | NewChunk


def outbox_row(event: BaseModel, key: object, **headers: str) -> OutboxRow:
    """Serialize an event as an outbox row, or raise `Unstorable` if it could not be stored or delivered."""
    if not isinstance(event, BaseModel):
        raise TypeError(f"An event must be a Pydantic model, not {type(event).__name__}.")
    row = outbox_row_from_plain(plain_event(event), key, **headers)
    check_sent_size(row)
    return row


def check_sent_size(row: OutboxRow) -> None:
    """Raise `Unstorable` if the message that a relay will build from this row is over the size limit."""
    message = cloud_event(
        id=str(row.id),
        source=source_for(row.aggregatetype),
        type=row.type,
        key=row.aggregateid,
        time=_LONGEST_TIME,
        data=as_in_jsonb(row.payload),
        headers=row.headers,
    )
    if len(message) > MAX_BYTES:
        why = f"it is {len(message):,} bytes as it is sent, with its envelope, and the limit is {MAX_BYTES:,}"
        raise Unstorable(f"The event {row.type}", why)


def outbox_row_from_plain(event: PlainEvent, key: object, **headers: str) -> OutboxRow:
    """Build the outbox row for a serialized event, with the trace context and the event's notes in its headers."""
    if not str(key).isprintable() and contains_nul(to_plain(str(key), f"The key of {event.type}")):
        raise Unstorable(f"The key of {event.type}", "it holds NUL")
    TRACE_CONTEXT.inject(headers)
    if event.notes:
        headers[NOTES_HEADER] = as_text(event.notes)
    return OutboxRow(uuid4(), event.aggregate, str(key), event.type, event.data, headers)
