"""Event types, and the ones that Stepwell itself emits."""

from base64 import b64encode
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import Any, ClassVar, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict

from stepwell.protocol.messages import PlainEvent
from stepwell.protocol.values import MAX_BYTES, Unstorable, as_text, check_size, holds_nul, write_event

Model = TypeVar("Model", bound=BaseModel)

NOTES_HEADER = "stepwellnotes"
"""The CloudEvents extension that has what an event's JSON leaves out."""


class Event(BaseModel):
    """Leaves the database only if its step commits. Its type is the class name and a version: `OrderPlaced.v1`.

    `aggregate` names the kind of thing that it is about, and is inherited:

        class OrderPlaced(Event, aggregate="order", version=2):
            total: Decimal
    """

    # A consumer must be able to read events from a newer producer.
    model_config = ConfigDict(extra="ignore", frozen=True)

    __aggregate__: ClassVar[str] = "event"
    __event_type__: ClassVar[str]
    __is_named__: ClassVar[bool]

    def __init_subclass__(
        cls, *, aggregate: str | None = None, name: str | None = None, version: int = 1, **options: Any
    ) -> None:
        super().__init_subclass__(**options)
        cls.__aggregate__ = aggregate or cls.__aggregate__
        cls.__event_type__, cls.__is_named__ = f"{name or cls.__name__}.v{version}", name is not None


def type_of(event: type[BaseModel]) -> str:
    return event.__event_type__ if issubclass(event, Event) else f"{event.__name__}.v1"


def aggregate_of(event: type[BaseModel]) -> str:
    return event.__aggregate__ if issubclass(event, Event) else Event.__aggregate__


def is_named(event: type[BaseModel]) -> bool:
    """Whether its type was given with `name=`."""
    return getattr(event, "__is_named__", False)


def are_namesakes(one: type[BaseModel], other: type[BaseModel]) -> bool:
    """Whether two classes have one event type by chance, and not by inheritance or because `name=` says so."""
    if type_of(one) != type_of(other) or issubclass(one, other) or issubclass(other, one):
        return False
    return not any(is_named(event) for event in (one, other))


def plain_event(event: BaseModel) -> PlainEvent:
    name = type_of(type(event))
    data, notes = write_event(event, f"The event {name}")
    check_size([data, notes] if notes else data, f"The event {name}", MAX_BYTES)
    if holds_nul(data):
        raise Unstorable(f"The event {name}", "it holds NUL, which the outbox's jsonb column rejects")
    return PlainEvent(aggregate_of(type(event)), name, data, notes)


@lru_cache
def source_for(aggregate: str) -> str:
    return f"/stepwell/{quote(aggregate)}"


def cloud_event(
    *, id: str, source: str, type: str, key: str, time: datetime | None, data: Any, headers: Mapping[str, str]
) -> bytes:
    """An event as it is sent: CloudEvents' structured JSON format, in UTF-8.

    The CloudEvents library escapes all that is not ASCII, which can treble the size, so it is used only for reading.
    """
    fields: dict[str, Any] = {"specversion": "1.0", "id": id, "source": source, "type": type}
    if key:
        fields |= {"subject": key, "partitionkey": key}
    if time:
        fields["time"] = time.isoformat().replace("+00:00", "Z")
    fields |= {"datacontenttype": "application/json", **headers}
    fields |= {"data_base64": b64encode(data).decode()} if isinstance(data, bytes) else {"data": data}
    text = as_text({name: value for name, value in fields.items() if value is not None})
    # SQS rejects these two characters unless they are escaped, and a lone surrogate has no other spelling.
    return text.replace("\ufffe", "\\ufffe").replace("\uffff", "\\uffff").encode(errors="backslashreplace")
