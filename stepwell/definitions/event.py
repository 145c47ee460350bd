"""The `Event` base class, and how an event is named and serialized."""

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
"""The CloudEvents extension attribute that carries an event's notes: the details that its JSON leaves out."""


class Event(BaseModel):
    """A message that is published only if the step that emits it commits.

    An event's type is its class name and a version, such as `OrderPlaced.v2` for this one:

    ```python
    class OrderPlaced(Event, aggregate="order", version=2):
        total: Decimal
    ```

    A subclass takes three class arguments:

    - `aggregate`: the kind of thing that the event is about. It is inherited, and is `"event"` by default.
    - `name`: the name in the event's type. It is the class name by default.
    - `version`: the version in the event's type. It is 1 by default.

    Events are frozen, and ignore fields that they do not know.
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
        cls.__event_type__ = f"{name or cls.__name__}.v{version}"
        cls.__is_named__ = name is not None


def type_of(event: type[BaseModel]) -> str:
    """Return an event class's type, such as `OrderPlaced.v1`. Any Pydantic model can be an event."""
    return event.__event_type__ if issubclass(event, Event) else f"{event.__name__}.v1"


def aggregate_of(event: type[BaseModel]) -> str:
    """Return the kind of thing that an event class is about, which is the outbox's `aggregatetype`."""
    return event.__aggregate__ if issubclass(event, Event) else Event.__aggregate__


def is_named(event: type[BaseModel]) -> bool:
    """Return whether an event class declares its type with `name=`."""
    return getattr(event, "__is_named__", False)


def event_types_collide(first: type[BaseModel], second: type[BaseModel]) -> bool:
    """Return whether two classes share an event type by accident, rather than through inheritance or `name=`."""
    if type_of(first) != type_of(second) or issubclass(first, second) or issubclass(second, first):
        return False
    return not (is_named(first) or is_named(second))


def plain_event(event: BaseModel) -> PlainEvent:
    """Serialize an event, or raise `Unstorable` if the outbox cannot hold it exactly."""
    name = type_of(type(event))
    data, notes = write_event(event, f"The event {name}")
    check_size([data, notes] if notes else data, f"The event {name}", MAX_BYTES)
    if holds_nul(data):
        raise Unstorable(f"The event {name}", "it holds NUL, which the outbox's jsonb column rejects")
    return PlainEvent(aggregate_of(type(event)), name, data, notes)


@lru_cache
def source_for(aggregate: str) -> str:
    """Return the CloudEvents `source` of the events about this aggregate."""
    return f"/stepwell/{quote(aggregate)}"


def cloud_event(
    *, id: str, source: str, type: str, key: str, time: datetime | None, data: Any, headers: Mapping[str, str]
) -> bytes:
    """Encode an event for delivery, in CloudEvents' structured JSON format and UTF-8.

    The CloudEvents library escapes all non-ASCII text, which can triple the size, so it is used only for reading.
    """
    fields: dict[str, Any] = {"specversion": "1.0", "id": id, "source": source, "type": type}
    if key:
        fields |= {"subject": key, "partitionkey": key}
    if time:
        fields["time"] = time.isoformat().replace("+00:00", "Z")
    fields |= {"datacontenttype": "application/json", **headers}
    fields |= {"data_base64": b64encode(data).decode()} if isinstance(data, bytes) else {"data": data}
    text = as_text({name: value for name, value in fields.items() if value is not None})
    # SQS rejects these two characters unless they are escaped, and a lone surrogate can only be sent escaped.
    return text.replace("\ufffe", "\\ufffe").replace("\uffff", "\\uffff").encode(errors="backslashreplace")
