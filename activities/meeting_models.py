"""The input, state and result of `MeetingWorkflow`. The language model reads the descriptions in `WorkerPlan`."""

import operator
from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from activities.fields import FreeText, Id, Input, hide_limits
from activities.smtp_gateway import RefusedRecipient

MAX_INVITEES = 100

Address = Annotated[
    str, Field(pattern=r"^[^@\s\x00<>,;]+@[^@\s\x00<>,;]+$", max_length=254, json_schema_extra=hide_limits)
]


class MeetingRequest(Input):
    """A request for a meeting. The organizer and the invitees may be named in the text, or in their own fields."""

    request: FreeText
    organizer: Id | None = None
    invitees: list[Address] = Field([], max_length=MAX_INVITEES)


class Plan(BaseModel):
    """The meeting that was asked for."""

    organizer: Id = Field(description="Who asks: their email address if it is given, or else their name.")
    invitees: list[Address] = Field(max_length=MAX_INVITEES, description="Email addresses, exactly as given.")
    topic: FreeText
    when: FreeText = Field(description="The wishes for its time and length, in the words of the request.")


class Brief(Plan):
    """What each sub-agent is given."""

    now: datetime


class Slot(BaseModel):
    """A period in a calendar."""

    starts_at: datetime
    ends_at: datetime


class Draft(BaseModel):
    """The text of an invitation."""

    subject: str
    body: str


class Work(BaseModel):
    """What sub-agents have produced. Each fills in its own part, as its state and as its result."""

    slot: Slot | None = None
    calendar: str | None = None
    """Whose calendar has the slot. Results that version 0.1.0 recorded lack it."""
    draft: Draft | None = None
    crm_note: str | None = None

    def __or__(self, other: "Work") -> "Work":
        return self.model_copy(update={name: value for name, value in other if value is not None})


class MeetingState(BaseModel):
    """The state of a meeting's saga. The `|` reducer merges each sub-agent's result into `work`."""

    work: Annotated[Work, operator.or_] = Work()


class MeetingResult(Work):
    """The result of `MeetingWorkflow`."""

    status: Literal["booked", "undone"]
    email_sent: bool
    refused_recipients: list[RefusedRecipient] = []
    undone: list[str] = []
    reason: str | None = None
