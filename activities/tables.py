"""The shop's tables. After changing them, run `alembic revision --autogenerate` and `stepwell migrate`."""

from datetime import datetime
from decimal import Decimal
from uuid import UUID

from sqlalchemy import CheckConstraint, DateTime, Numeric, Text, func
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


class Table(DeclarativeBase):
    type_annotation_map = {str: Text, Decimal: Numeric, datetime: DateTime(timezone=True)}  # noqa: RUF012


class Account(Table):
    __tablename__ = "accounts"

    id: Mapped[str] = mapped_column(primary_key=True)
    balance: Mapped[Decimal] = mapped_column(server_default="0")
    version: Mapped[int] = mapped_column(server_default="1")

    # A write to a row that has changed since it was read fails, and Stepwell runs the step again.
    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012


class Stock(Table):
    __tablename__ = "inventory"
    __table_args__ = (CheckConstraint("available >= 0", name="stock_is_not_negative"),)

    sku: Mapped[str] = mapped_column(primary_key=True)
    available: Mapped[int] = mapped_column(server_default="0")


class OrderRow(Table):
    """Other systems write here too, and may fill in only `id` and `status`."""

    __tablename__ = "orders"

    id: Mapped[str] = mapped_column(primary_key=True)
    status: Mapped[str] = mapped_column(server_default="pending")
    reason: Mapped[str | None]
    customer_id: Mapped[str | None]
    total: Mapped[Decimal | None]
    workflow_id: Mapped[str | None]
    payment_intent: Mapped[str | None]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())


class TransferRow(Table):
    """Money that has moved. The key on `reference` is what moves it only once."""

    __tablename__ = "transfers"

    reference: Mapped[str] = mapped_column(primary_key=True)
    id: Mapped[UUID] = mapped_column(server_default=func.gen_random_uuid())
    from_account: Mapped[str]
    to_account: Mapped[str]
    amount: Mapped[Decimal]
    created_at: Mapped[datetime] = mapped_column(server_default=func.now())
