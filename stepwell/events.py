"""Event types, and the ones that Stepwell itself emits."""

from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any, ClassVar, Literal, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict

from stepwell.values import MAX_BYTES, Unstorable, as_text, check_size, holds_nul, write_event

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


@dataclass(frozen=True)
class PlainEvent:
    aggregate: str
    type: str
    data: Any
    notes: Any = None

    def for_journal(self) -> dict[str, Any]:
        """Without its notes, which have a column of their own."""
        return {"aggregate": self.aggregate, "type": self.type, "data": self.data}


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


class ApprovalRequested(Event, aggregate="approval"):
    saga_id: str
    approval_id: str
    name: str
    subject_digest: str
    expires_at: datetime | None


class ApprovalDecided(Event, aggregate="approval"):
    saga_id: str
    approval_id: str
    name: str
    outcome: str
    by: str | None
    reason: str | None
    at: datetime


class SagaNeedsAttention(Event, aggregate="saga"):
    saga_id: str
    problem: str


class RequestWithdrawal(Event, aggregate="request"):
    """Asks that a request not be carried out, if it has not been yet."""

    request_id: str


class RequestDeclined(Event, aggregate="request"):
    """The reply to a request that was not carried out: it was refused, it failed, or it was withdrawn."""

    kind: Literal["refused", "failed"]
    reason: str
    detail: str = ""


class RequestAnswered(Event, aggregate="saga"):
    """The answer is in the saga's own database. The relay wakes the workflow for this."""

    saga_id: str
    request_id: str


class SubtaskDispatched(Event, aggregate="subtask"):
    """The relay starts a workflow for this. `input` is JSON in a string, since the outbox would reject its NUL."""

    name: str
    task_queue: str
    workflow_type: str
    input: str


class SubtaskRecalled(Event, aggregate="subtask"):
    """The relay has the subtask's saga undone for this."""

    name: str
    task_queue: str


SUBTASK_TYPES = (type_of(SubtaskDispatched), type_of(SubtaskRecalled))
