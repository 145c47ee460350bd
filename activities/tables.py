"""The shop's tables. After changing them, run `alembic revision --autogenerate` and `stepwell migrate`."""

from datetime import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

from sqlalchemy import (
    JSON,
    BigInteger,
    CheckConstraint,
    DateTime,
    ForeignKey,
    Identity,
    Index,
    Numeric,
    Text,
    func,
    text,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


class Table(DeclarativeBase):
    """The base class of the shop's ORM models."""

    type_annotation_map = {str: Text, Decimal: Numeric, datetime: DateTime(timezone=True)}  # noqa: RUF012


class Account(Table):
    """A customer's account."""

    __tablename__ = "accounts"

    id: Mapped[str] = mapped_column(primary_key=True)
    balance: Mapped[Decimal] = mapped_column(server_default="0")
    version: Mapped[int] = mapped_column(server_default="1")
    email: Mapped[str | None]

    # A write to a row that has changed since it was read fails, and Stepwell runs the step again.
    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012


class Stock(Table):
    """The available units of one product."""

    __tablename__ = "inventory"
    __table_args__ = (CheckConstraint("available >= 0", name="stock_is_not_negative"),)

    sku: Mapped[str] = mapped_column(primary_key=True)
    available: Mapped[int] = mapped_column(server_default="0")


class OrderRow(Table):
    """An order. Other systems write to this table too, and may fill in only `id` and `status`."""

    __tablename__ = "orders"

    id: Mapped[str] = mapped_column(primary_key=True)
    status: Mapped[str] = mapped_column(server_default="pending")
    reason: Mapped[str | None]
    customer_id: Mapped[str | None]
    total: Mapped[Decimal | None]
    workflow_id: Mapped[str | None]
    lines: Mapped[dict[str, Any] | None] = mapped_column(JSON)
    paid_by: Mapped[str | None]
    """`account` or `card`, unless another system took the payment."""
    payment_intent: Mapped[str | None]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())


class TransferRow(Table):
    """A completed transfer. The primary key on `reference` ensures that its money moves only once."""

    __tablename__ = "transfers"

    reference: Mapped[str] = mapped_column(primary_key=True)
    id: Mapped[UUID] = mapped_column(server_default=func.gen_random_uuid())
    from_account: Mapped[str]
    to_account: Mapped[str]
    amount: Mapped[Decimal]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())


class RefundRow(Table):
    """A refund. It counts against its order as soon as it is `reserved`, including while it waits for approval."""

    __tablename__ = "refunds"

    workflow_id: Mapped[str] = mapped_column(primary_key=True)
    order_id: Mapped[str] = mapped_column(index=True)
    status: Mapped[str] = mapped_column(server_default="reserved")
    units: Mapped[dict[str, int]] = mapped_column(JSON)
    amount: Mapped[Decimal]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())


class CrmRecord(Table):
    """A note about a meeting or a refund."""

    __tablename__ = "crm_records"

    workflow_id: Mapped[str] = mapped_column(primary_key=True)
    contact: Mapped[str]
    kind: Mapped[str]
    note: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())


class CalendarSlot(Table):
    """A reserved period in someone's calendar."""

    __tablename__ = "calendar_slots"
    __table_args__ = (Index("calendar_slots_by_owner", "owner", "ends_at"),)

    workflow_id: Mapped[str] = mapped_column(primary_key=True)
    owner: Mapped[str]
    topic: Mapped[str]
    starts_at: Mapped[datetime]
    ends_at: Mapped[datetime]


class EmailDraft(Table):
    """The saved invitation to a meeting."""

    __tablename__ = "email_drafts"

    workflow_id: Mapped[str] = mapped_column(primary_key=True)
    subject: Mapped[str]
    body: Mapped[str]


class SubscriptionRow(Table):
    """A subscription, with its current plan. Every period is counted from `started_at`."""

    __tablename__ = "subscriptions"

    id: Mapped[str] = mapped_column(primary_key=True)
    workflow_id: Mapped[str]
    customer_id: Mapped[str]
    status: Mapped[str] = mapped_column(server_default="pending")
    reason: Mapped[str | None]
    plan: Mapped[str]
    price: Mapped[Decimal]
    every: Mapped[str]
    periods_paid: Mapped[int] = mapped_column(server_default="0")
    started_at: Mapped[datetime] = mapped_column(server_default=func.now())


class InvoiceRow(Table):
    """An invoice of a subscription. It is `open`, `paid` or `void`."""

    __tablename__ = "subscription_invoices"
    __table_args__ = (
        Index("subscription_invoices_by_period", "subscription_id", "period"),
        Index(
            "one_renewal_per_period",
            "subscription_id",
            "period",
            unique=True,
            postgresql_where=text("kind = 'renewal' AND status <> 'void'"),
        ),
    )

    id: Mapped[int] = mapped_column(BigInteger, Identity(), primary_key=True)
    subscription_id: Mapped[str] = mapped_column(ForeignKey("subscriptions.id"))
    period: Mapped[int]
    kind: Mapped[str]
    """`renewal` or `upgrade`."""
    status: Mapped[str] = mapped_column(server_default="open")
    plan: Mapped[str]
    price: Mapped[Decimal]
    """The plan's price for a whole period."""
    amount: Mapped[Decimal]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())
