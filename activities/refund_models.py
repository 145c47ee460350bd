"""The input, intermediate results and result of `RefundWorkflow`."""

from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from activities.fields import FreeText, Id, Input, Quantity, hide_limits
from activities.models import MAX_LINES


# The language model reads the schemas of `Item` and `Reading`, so a docstring on either is part of its prompt.
class Item(Input):
    sku: Id
    quantity: Quantity


class RefundRequest(Input):
    """The input of `RefundWorkflow`: either the items to refund, or the customer's message."""

    order_id: Id
    customer_id: Id
    items: list[Item] | None = Field(None, min_length=1, max_length=MAX_LINES)
    message: FreeText | None = None

    @model_validator(mode="after")
    def _check_items_or_message(self) -> Self:
        if (self.items is None) == (self.message is None):
            raise ValueError("items: give either items or a message")
        return self


class Reading(BaseModel):
    """The items that the customer wants refunded. Leave it empty if they ask for none."""

    items: list[Item] = Field(max_length=MAX_LINES, json_schema_extra=hide_limits)


class Refund(BaseModel):
    """A refund whose amount has been calculated."""

    order_id: str
    customer_id: str
    units: dict[str, int]
    amount: Decimal
    intent: str | None
    """The id of Stripe's payment intent, if the order was paid by card."""


class Reservation(BaseModel):
    """The result of `reserve_refund`. `approve_within` is set if the amount needs approval."""

    refund: Refund
    approve_within: timedelta | None
    email: str | None
    approval_timeout: timedelta | None = None
    """How long an approval may take, whatever the amount. Results that version 0.1.0 recorded lack it."""


class RefundResult(BaseModel):
    """The result of `RefundWorkflow`."""

    order_id: str
    status: Literal["refunded", "refused"]
    amount: Decimal | None = None
    reason: str | None = None


def units_of(items: Iterable[Item]) -> dict[str, int]:
    """Add up the quantities of the items by SKU."""
    units = Counter[str]()
    for item in items:
        units[item.sku] += item.quantity
    return dict(units)
