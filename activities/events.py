"""The events that the shop publishes."""

from datetime import datetime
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


class SubscriptionEvent(Event, aggregate="subscription"):
    """The base of the events about a subscription."""

    subscription_id: str


class SubscriptionStarted(SubscriptionEvent):
    """A subscription was recorded."""

    customer_id: str
    plan: str
    price: Decimal


class PlanChanged(SubscriptionEvent):
    """A subscription was put on another plan, or back on its previous one because the change was undone."""

    plan: str
    price: Decimal


class RenewalDeclined(SubscriptionEvent):
    """A period could not be paid for, and will be tried again."""

    period: int
    reason: str
    retry_at: datetime


class SubscriptionSuspended(SubscriptionEvent):
    """The last retry of a payment was declined, and nothing more will be billed."""

    reason: str


class SubscriptionEnded(SubscriptionEvent):
    """A subscription's last period is over."""


class SubscriptionCancelled(SubscriptionEvent):
    """A subscription was cancelled. The periods that were paid for stay paid."""

    reason: str | None


class InvoiceEvent(SubscriptionEvent):
    """The base of the events about a subscription's invoice."""

    invoice_id: int
    period: int
    amount: Decimal


class InvoiceIssued(InvoiceEvent):
    """An invoice was written, for a period or for an upgrade."""


class InvoicePaid(InvoiceEvent):
    """An invoice was paid from the customer's account."""


class InvoiceRefunded(InvoiceEvent):
    """An invoice's payment was refunded, because its renewal or its change of plan was undone."""


class InvoiceVoided(InvoiceEvent):
    """An invoice is no longer owed."""
