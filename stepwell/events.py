"""Event types, and the ones that Stepwell itself emits."""

from datetime import datetime
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict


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


def aggregate_of(event: type[BaseModel]) -> str:
    return event.__aggregate__ if issubclass(event, Event) else Event.__aggregate__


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
