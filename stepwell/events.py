"""Event types, and the ones that Stepwell itself emits."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar, Literal, TypeVar

from pydantic import BaseModel, ConfigDict

from stepwell.values import MAX_BYTES, Unstorable, as_text, check_size, holds_nul, to_plain

Model = TypeVar("Model", bound=BaseModel)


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

    def __init_subclass__(
        cls, *, aggregate: str | None = None, name: str | None = None, version: int = 1, **options: Any
    ) -> None:
        super().__init_subclass__(**options)
        cls.__aggregate__ = aggregate or cls.__aggregate__
        cls.__event_type__ = f"{name or cls.__name__}.v{version}"


def type_of(event: type[BaseModel]) -> str:
    return event.__event_type__ if issubclass(event, Event) else f"{event.__name__}.v1"


@dataclass(frozen=True)
class PlainEvent:
    aggregate: str
    type: str
    data: Any


def plain_event(event: BaseModel) -> PlainEvent:
    name = type_of(type(event))
    data = to_plain(event, f"The event {name}", by_alias=True, round_trip=False)
    check_size(data, f"The event {name}", MAX_BYTES)
    if holds_nul(data):
        raise Unstorable(f"The event {name}", "it holds NUL, which the outbox's jsonb column rejects")
    return PlainEvent(event.__aggregate__ if isinstance(event, Event) else Event.__aggregate__, name, data)


def read_event(model: type[Model], data: Any) -> Model:
    """Fields that the model does not know are ignored, whatever its own settings, since producers add them."""
    return model.model_validate_json(as_text(data), extra="ignore")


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
