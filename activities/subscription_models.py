"""The input, state and results of the subscription workflow."""

from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from typing import Annotated

from pydantic import BaseModel, Field, ValidationError

from activities.fields import Amount, Id, Input, Quantity, Version
from activities.intervals import Interval
from stepwell import Refused

MAX_RETRIES = 30


class SubscriptionStatus(StrEnum):
    """A subscription's status, as in the `subscriptions` table."""

    PENDING = "pending"
    ACTIVE = "active"
    PAST_DUE = "past_due"
    SUSPENDED = "suspended"
    ENDED = "ended"
    CANCELLED = "cancelled"


OPEN_STATUSES = (SubscriptionStatus.PENDING, SubscriptionStatus.ACTIVE, SubscriptionStatus.PAST_DUE)


class Plan(Input):
    """A plan's name and its price for one period: the argument of the update `change_plan`."""

    plan: Id
    price: Annotated[Amount, Field(ge=0)]


class Subscription(Plan):
    """The input of `SubscriptionWorkflow`. Its plan is only the first: the current one is in the database."""

    subscription_id: Id
    customer_id: Id
    every: Interval = "1 month"
    periods: Quantity | None = None
    """How many periods to bill. Without it, the subscription runs until it is cancelled or suspended."""
    retries: Annotated[Version, Field(le=MAX_RETRIES)] = 3
    retry_every: Interval = "1 day"


class SubscriptionResult(BaseModel):
    """The result of `SubscriptionWorkflow`."""

    subscription_id: str
    status: SubscriptionStatus
    reason: str | None = None


class SubscriptionReport(BaseModel):
    """The result of the `status` query."""

    subscription_id: str
    status: SubscriptionStatus
    plan: str
    price: Decimal
    periods_paid: int = 0
    paid_until: datetime | None = None


class SubscriptionState(BaseModel):
    """The channels of a subscription's checkpoints."""

    report: SubscriptionReport | None = None


class Invoice(BaseModel):
    """An invoice that has been written, for a period that ends at `period_end`."""

    id: int
    amount: Decimal
    period_end: datetime


class PlanChange(BaseModel):
    """The result of the update `change_plan`. `charged` is what an upgrade cost for the rest of the period."""

    plan: str
    price: Decimal
    charged: Decimal


def parse_plan(value: object) -> Plan:
    """Read the argument of `change_plan`, or refuse it with a message that names the field."""
    if not isinstance(value, dict):
        raise Refused("invalid_plan", "it must be an object with the fields plan, price")
    try:
        return Plan.model_validate(value)
    except ValidationError as error:
        problem = error.errors()[0]
        field, message = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
        raise Refused("invalid_plan", f"{field}: {message}") from None
