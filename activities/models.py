"""The inputs, state and results of the order, balance and transfer workflows."""

from collections import Counter
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal, localcontext
from enum import StrEnum
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, model_validator

from activities.fields import CENT, MAX_MONEY, Amount, Id, Input, Price, Quantity, Version

MAX_LINES = 5_000
MAX_ORDER_BYTES = 1_000_000
CANCELLATION_REASONS = (
    "insufficient_funds",
    "unknown_customer",
    "out_of_stock",
    "rejected",
    "approval_expired",
    "card_declined",
    "amount_too_small",
    "amount_too_large",
)


class Status(StrEnum):
    """An order's status, as in the `orders` table."""

    PENDING = "pending"
    PAYMENT_PROCESSED = "payment_processed"
    INVENTORY_RESERVED = "inventory_reserved"
    SHIPPED = "shipped"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


class Line(Input):
    """One line of an order."""

    sku: Id
    quantity: Quantity
    unit_price: Price


class Order(Input):
    """The input of `OrderWorkflow`."""

    order_id: Id
    customer_id: Id
    items: list[Line] = Field(min_length=1, max_length=MAX_LINES)
    payment_method: Annotated[Id, Field(pattern=r"^\w+$")] | None = None
    """A Stripe payment method, such as `pm_card_visa`. Without one, the customer's account pays."""

    @property
    def total(self) -> Decimal:
        """The order's total, rounded half up to cents."""
        # The precision is high enough that the final rounding is the only one.
        with localcontext(prec=60):
            exact = sum((line.quantity * line.unit_price for line in self.items), Decimal(0))
            return exact.quantize(CENT, ROUND_HALF_UP)

    @property
    def units(self) -> dict[str, int]:
        """The units ordered of each SKU. A SKU may be on several lines."""
        units = Counter[str]()
        for line in self.items:
            units[line.sku] += line.quantity
        return dict(units)

    @property
    def lines(self) -> dict[str, tuple[int, str]]:
        """The units and the exact subtotal of each SKU, from which refunds are calculated."""
        subtotals = dict.fromkeys(units := self.units, Decimal(0))
        with localcontext(prec=60):
            for line in self.items:
                subtotals[line.sku] += line.quantity * line.unit_price
        return {sku: (count, str(subtotals[sku])) for sku, count in units.items()}

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.total > MAX_MONEY:
            raise ValueError(f"items: the total must be at most {MAX_MONEY:,}")
        if len(self.model_dump_json().encode()) > MAX_ORDER_BYTES:
            raise ValueError(f"items: the order must be at most {MAX_ORDER_BYTES:,} bytes of JSON")
        return self


class OrderResult(BaseModel):
    """The result of `OrderWorkflow`."""

    order_id: str
    status: Status
    reason: str | None = None


class OrderStatusReport(BaseModel):
    """The result of the `status` query."""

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
    """Whether another system took payment while the card was being charged. If so, the card is refunded."""


class Placement(BaseModel):
    """The result of `place_order`: the order's status when this workflow took it on."""

    status: Status
    reason: str | None = None
    is_new: bool = False
    approve_within: timedelta | None = None
    """The approval's timeout, if one is needed. A step decides it, so new settings do not affect open orders."""

    @property
    def was_finished(self) -> bool:
        """Whether the order had already been completed or cancelled."""
        return self.status in (Status.COMPLETED, Status.CANCELLED)


class Progress(BaseModel):
    """An order's status after a step. `done_here` is false if another system had already done the step's work."""

    status: Status
    done_here: bool


class CardPayment(BaseModel):
    """A card payment for an order."""

    order_id: str
    customer_id: str
    amount: Decimal
    intent: str
    """The id of Stripe's payment intent."""


class BalanceChange(Input):
    """The input of `BalanceWorkflow`. A positive amount is a credit. An account that does not exist has version 0."""

    account_id: Id
    amount: Amount
    expected_version: Version | None = None


class BalanceResult(BaseModel):
    """The result of `BalanceWorkflow`."""

    account_id: str
    status: Literal["applied", "version_conflict", "insufficient_funds"]
    balance: Decimal
    version: int


class Transfer(Input):
    """The input of `TransferWorkflow`."""

    reference: Id
    from_account: Id
    to_account: Id
    amount: Annotated[Amount, Field(gt=0)]
    timeout_seconds: Annotated[Quantity, Field(le=86_400)] = 300

    @model_validator(mode="after")
    def _check_accounts_differ(self) -> Self:
        if self.from_account == self.to_account:
            raise ValueError("to_account: must differ from from_account")
        return self


class TransferResult(BaseModel):
    """The result of `TransferWorkflow`."""

    reference: str
    status: Literal["completed", "failed"]
    transfer_id: str | None = None
    reason: str | None = None
