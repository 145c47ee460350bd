"""The `Event` base class, and how an event is named and serialized."""

from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict

from stepwell.protocol.messages import PlainEvent
from stepwell.protocol.values import MAX_BYTES, Unstorable, check_size, contains_nul, write_event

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
    if contains_nul(data):
        raise Unstorable(f"The event {name}", "it holds NUL, which the outbox's jsonb column rejects")
    return PlainEvent(aggregate_of(type(event)), name, data, notes)
