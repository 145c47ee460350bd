"""What a commit carries beside the user's own writes: events and state updates."""

from collections.abc import Mapping
from dataclasses import dataclass
from uuid import uuid4

from pydantic import BaseModel

from stepwell.events import NOTES_HEADER, PlainEvent, plain_event
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry.spans import TRACE_CONTEXT
from stepwell.values import Unstorable, as_text, holds_nul, to_plain


@dataclass(frozen=True)
class Update:
    channels: Mapping[str, object]
    reduces: bool = True
    is_own: bool = False
    """It is plain JSON that Stepwell has made, such as its own channels, which begin with an underscore."""


Change = OutboxRow | Update


def outbox_row(event: BaseModel, key: object, **headers: str) -> OutboxRow:
    if not isinstance(event, BaseModel):
        raise TypeError(f"An event must be a Pydantic model, not {type(event).__name__}.")
    return row_for(plain_event(event), key, **headers)


def row_for(event: PlainEvent, key: object, **headers: str) -> OutboxRow:
    if not str(key).isprintable() and holds_nul(to_plain(str(key), f"The key of {event.type}")):
        raise Unstorable(f"The key of {event.type}", "it holds NUL")
    TRACE_CONTEXT.inject(headers)
    if event.notes:
        headers[NOTES_HEADER] = as_text(event.notes)
    return OutboxRow(uuid4(), event.aggregate, str(key), event.type, event.data, headers)
