"""What a refund takes, remembers and returns."""

from collections import Counter
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from activities.fields import Id, Input, Prose, Quantity
from activities.models import MOST_LINES


class Item(Input):
    sku: Id
    quantity: Quantity


class RefundRequest(Input):
    order_id: Id
    customer_id: Id
    items: list[Item] | None = Field(None, min_length=1, max_length=MOST_LINES)
    message: Prose | None = None

    @model_validator(mode="after")
    def _says_what(self) -> Self:
        if (self.items is None) == (self.message is None):
            raise ValueError("items: give either items or a message")
        return self


class Reading(BaseModel):
    """The items that the customer wants refunded. Leave it empty if they ask for none."""

    items: list[Item] = Field(max_length=MOST_LINES)


class Refund(BaseModel):
    order_id: str
    customer_id: str
    units: dict[str, int]
    amount: Decimal
    intent: str | None
    """Stripe's payment intent, if a card paid."""


class Reservation(BaseModel):
    refund: Refund
    approve_within: timedelta | None
    email: str | None


class RefundResult(BaseModel):
    order_id: str
    status: Literal["refunded", "refused"]
    amount: Decimal | None = None
    reason: str | None = None


def units_of(items: Iterable[Item]) -> dict[str, int]:
    units = Counter[str]()
    for item in items:
        units[item.sku] += item.quantity
    return dict(units)
