"""The events that Stepwell itself emits."""

from datetime import datetime
from typing import Literal

from stepwell.definitions.event import Event, type_of


class ApprovalRequested(Event, aggregate="approval"):
    """A saga has started to wait for a person's decision."""

    saga_id: str
    approval_id: str
    name: str
    subject_digest: str
    expires_at: datetime | None


class ApprovalDecided(Event, aggregate="approval"):
    """An approval was approved, rejected or withdrawn, or has expired."""

    saga_id: str
    approval_id: str
    name: str
    outcome: str
    by: str | None
    reason: str | None
    at: datetime


class SagaNeedsAttention(Event, aggregate="saga"):
    """A saga has a problem that needs manual action."""

    saga_id: str
    problem: str


class RequestWithdrawal(Event, aggregate="request"):
    """Asks the receiver not to carry out a request, if it has not done so yet."""

    request_id: str


class RequestDeclined(Event, aggregate="request"):
    """The reply to a request that was not carried out: it was refused, it failed, or it was withdrawn."""

    kind: Literal["refused", "failed"]
    reason: str
    detail: str = ""


class RequestAnswered(Event, aggregate="saga"):
    """A request's reply is in the saga's own database. The relay wakes the workflow when it sees this event."""

    saga_id: str
    request_id: str


class SubtaskDispatched(Event, aggregate="subtask"):
    """Tells the relay to start a subtask's workflow. `input` is JSON text, because the outbox rejects NUL in data."""

    name: str
    task_queue: str
    workflow_type: str
    input: str


class SubtaskRecalled(Event, aggregate="subtask"):
    """Tells the relay to have a subtask's saga undone."""

    name: str
    task_queue: str


SUBTASK_TYPES = (type_of(SubtaskDispatched), type_of(SubtaskRecalled))
