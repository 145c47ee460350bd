"""What a commit carries beside the user's own writes: events and state updates."""

from collections.abc import Mapping
from dataclasses import dataclass
from uuid import uuid4

from pydantic import BaseModel

from stepwell.events import aggregate_of, type_of
from stepwell.store.journal import OutboxRow
from stepwell.values import Unstorable, holds_nul, to_plain


@dataclass(frozen=True)
class Update:
    channels: Mapping[str, object]


Change = OutboxRow | Update


def outbox_row(event: BaseModel, key: object) -> OutboxRow:
    if not isinstance(event, BaseModel):
        raise TypeError(f"An event must be a Pydantic model, not {type(event).__name__}.")
    name = type_of(type(event))
    what = f"The event {name}"
    payload = to_plain(event, what, by_alias=True, round_trip=False)
    if holds_nul([payload, to_plain(str(key), what)]):
        raise Unstorable(what, "it holds NUL, which the outbox's jsonb column rejects")
    return OutboxRow(uuid4(), aggregate_of(type(event)), str(key), name, payload)
