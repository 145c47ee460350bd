"""The events that Stepwell itself emits."""

from datetime import datetime
from typing import Literal

from stepwell.definitions.event import Event, type_of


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
