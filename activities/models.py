"""What the shop's workflows take, remember and return."""

from collections import Counter
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal, localcontext
from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, model_validator

from activities.fields import CENT, MOST_MONEY, Amount, Id, Input, Price, Quantity, Version

MOST_LINES = 5_000
MOST_BYTES = 1_000_000
REASONS = (
    *("insufficient_funds", "unknown_customer", "out_of_stock", "rejected", "approval_expired"),
    *("card_declined", "amount_too_small", "amount_too_large"),
)


class Status(StrEnum):
    PENDING = "pending"
    PAYMENT_PROCESSED = "payment_processed"
    INVENTORY_RESERVED = "inventory_reserved"
    SHIPPED = "shipped"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


class Line(Input):
    sku: Id
    quantity: Quantity
    unit_price: Price


class Order(Input):
    order_id: Id
    customer_id: Id
    items: list[Line] = Field(min_length=1, max_length=MOST_LINES)
    payment_method: Annotated[Id, Field(pattern=r"^\w+$")] | None = None
    """A Stripe payment method, such as `pm_card_visa`. Without one, the customer's account pays."""

    @property
    def total(self) -> Decimal:
        with localcontext(prec=60):  # so that the only rounding is the last
            return sum((line.quantity * line.unit_price for line in self.items), Decimal(0)).quantize(
                CENT, ROUND_HALF_UP
            )

    @property
    def units(self) -> dict[str, int]:
        """By SKU, which may be on several lines."""
        units = Counter[str]()
        for line in self.items:
            units[line.sku] += line.quantity
        return dict(units)

    @property
    def lines(self) -> dict[str, tuple[int, str]]:
        """By SKU, the units and their exact worth, from which refunds are worked out."""
        worth = dict.fromkeys(units := self.units, Decimal(0))
        with localcontext(prec=60):
            for line in self.items:
                worth[line.sku] += line.quantity * line.unit_price
        return {sku: (count, str(worth[sku])) for sku, count in units.items()}

    @model_validator(mode="after")
    def _is_within_bounds(self) -> Self:
        if self.total > MOST_MONEY:
            raise ValueError(f"items: the total must be at most {MOST_MONEY:,}")
        if len(self.model_dump_json().encode()) > MOST_BYTES:
            raise ValueError(f"items: the order must be at most {MOST_BYTES:,} bytes of JSON")
        return self


class OrderResult(BaseModel):
    order_id: str
    status: Status
    reason: str | None = None


class OrderStanding(BaseModel):
    """The answer to the query `status`."""

    order_id: str
    status: Status
    waiting_for: dict[str, str]
    undoing: bool


class OrderState(BaseModel):
    """The channels of an order's checkpoints."""

    status: Status | None = None
    total: Decimal | None = None
    reason: str | None = None
    paid_twice: bool = False
    """Another system was paid while the card was being charged, so the card is refunded."""


class Placement(BaseModel):
    status: Status
    reason: str | None = None
    is_new: bool = False
    approve_within: timedelta | None = None
    """Set if the order needs approval. Decided in a step, so that changed settings do not disturb orders under way."""

    @property
    def was_finished(self) -> bool:
        return self.status in (Status.COMPLETED, Status.CANCELLED)


class Progress(BaseModel):
    """Where the order stands after a step, and whether that step took it there or another system had."""

    status: Status
    done_here: bool


class CardPayment(BaseModel):
    order_id: str
    customer_id: str
    amount: Decimal
    intent: str
    """The id of Stripe's payment intent."""


class BalanceChange(Input):
    """A positive amount is a credit. An account that does not exist has version 0."""

    account_id: Id
    amount: Amount
    expected_version: Version | None = None


class BalanceResult(BaseModel):
    account_id: str
    status: Literal["applied", "version_conflict", "insufficient_funds"]
    balance: Decimal
    version: int


class Transfer(Input):
    reference: Id
    from_account: Id
    to_account: Id
    amount: Annotated[Amount, Field(gt=0)]
    timeout_seconds: Annotated[Quantity, Field(le=86_400)] = 300

    @model_validator(mode="after")
    def _has_two_accounts(self) -> Self:
        if self.from_account == self.to_account:
            raise ValueError("to_account: must differ from from_account")
        return self


class TransferResult(BaseModel):
    reference: str
    status: Literal["completed", "failed"]
    transfer_id: str | None = None
    reason: str | None = None
