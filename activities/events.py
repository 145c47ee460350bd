"""What the shop tells the rest of the world."""

from decimal import Decimal

from activities.smtp_gateway import RefusedRecipient
from stepwell import Event


class OrderEvent(Event, aggregate="order"):
    order_id: str


class OrderPlaced(OrderEvent):
    customer_id: str
    total: Decimal


class OrderCancelled(OrderEvent):
    reason: str | None


class PaymentProcessed(OrderEvent):
    customer_id: str
    amount: Decimal


class PaymentRefunded(OrderEvent):
    customer_id: str
    amount: Decimal


class InventoryReserved(OrderEvent):
    units: dict[str, int]


class InventoryReleased(OrderEvent):
    units: dict[str, int]


class OrderShipped(OrderEvent):
    pass


class OrderCompleted(OrderEvent):
    pass


class BalanceChanged(Event, aggregate="account"):
    account_id: str
    amount: Decimal
    balance: Decimal
    version: int


class TransferRequested(Event, aggregate="transfer"):
    reference: str
    from_account: str
    to_account: str
    amount: Decimal


class TransferCompleted(Event, aggregate="transfer"):
    reference: str
    transfer_id: str


class RefundIssued(Event, aggregate="refund"):
    order_id: str
    customer_id: str
    amount: Decimal
    units: dict[str, int]


class RecipientsRefused(Event, aggregate="email"):
    subject: str
    recipients: list[RefusedRecipient]
