"""The events that the shop publishes."""

from decimal import Decimal

from activities.smtp_gateway import RefusedRecipient
from stepwell import Event


class OrderEvent(Event, aggregate="order"):
    """The base of the events about an order."""

    order_id: str


class OrderPlaced(OrderEvent):
    """An order was recorded."""

    customer_id: str
    total: Decimal


class OrderCancelled(OrderEvent):
    """An order was undone."""

    reason: str | None


class PaymentProcessed(OrderEvent):
    """An order was paid for."""

    customer_id: str
    amount: Decimal


class PaymentRefunded(OrderEvent):
    """An order's payment was refunded, because the order was undone."""

    customer_id: str
    amount: Decimal


class InventoryReserved(OrderEvent):
    """An order's items were taken from stock. `units` is by SKU."""

    units: dict[str, int]


class InventoryReleased(OrderEvent):
    """An order's items were put back in stock. `units` is by SKU."""

    units: dict[str, int]


class OrderShipped(OrderEvent):
    """An order was shipped, and can no longer be undone."""


class OrderCompleted(OrderEvent):
    """An order was closed."""


class BalanceChanged(Event, aggregate="account"):
    """An account was credited or debited by `BalanceWorkflow`."""

    account_id: str
    amount: Decimal
    balance: Decimal
    version: int


class TransferRequested(Event, aggregate="transfer"):
    """A request to move money between two accounts."""

    reference: str
    from_account: str
    to_account: str
    amount: Decimal


class TransferCompleted(Event, aggregate="transfer"):
    """The reply to `TransferRequested`, once the money has moved."""

    reference: str
    transfer_id: str


class RefundIssued(Event, aggregate="refund"):
    """Some items of a shipped order were refunded."""

    order_id: str
    customer_id: str
    amount: Decimal
    units: dict[str, int]


class RecipientsRefused(Event, aggregate="email"):
    """The mail server accepted an email, but refused some of its recipients."""

    subject: str
    recipients: list[RefusedRecipient]
