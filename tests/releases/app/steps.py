"""Steps, an effect and handlers. Each writes in the books what it was given, and a step also what it returned."""

import operator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from enum import Enum
from typing import Annotated

import psycopg
from pydantic import BaseModel, Field
from sqlalchemy import text

from stepwell import Attempt, Event, NotDone, Refused, SyncTransaction, Transaction, effect, handler, step
from tests.releases.app.descriptions import describe

TABLES = """
CREATE TABLE books (line serial PRIMARY KEY, saga_id text NOT NULL, action text NOT NULL, detail text NOT NULL);
CREATE TABLE carrier_labels (number serial PRIMARY KEY, key text NOT NULL, saga_id text NOT NULL, voided text);
"""


class Speed(Enum):
    STANDARD = "standard"
    EXPRESS = "express"


class Order(BaseModel):
    total: Decimal
    due: datetime
    tags: set[str]
    speed: Speed = Speed.STANDARD
    address: str = "1 Rue de l'Été"
    notes: list[str] = Field(default_factory=list)


class Payment(BaseModel):
    amount: Decimal
    at: datetime


@dataclass
class Parcel:
    kilograms: Decimal
    tags: set[str]
    sides: tuple[int, int] = (20, 30)
    inserts: list[str] = field(default_factory=list)


@dataclass
class Label:
    number: int
    price: Decimal


class Progress(BaseModel):
    stage: str = "new"
    trail: Annotated[list[str], operator.add] = Field(default_factory=list)
    spent: Annotated[Decimal, operator.add] = Decimal(0)
    limits: dict[str, int] = Field(default_factory=lambda: {"parcels": 3})
    discount: int = 0


class Charged(Event, aggregate="account"):
    saga_id: str
    amount: Decimal


class Reserve(Event, aggregate="stock"):
    saga_id: str
    quantity: int


class Reserved(Event, aggregate="stock"):
    quantity: int
    price: Decimal


def entry(saga_id, action, *values):
    insert = text("INSERT INTO books (saga_id, action, detail) VALUES (:saga_id, :action, :detail)")
    return insert.bindparams(saga_id=saga_id, action=action, detail="; ".join(map(describe, values)))


@step
async def charge(tx: Transaction, order: Order) -> Payment:
    payment = Payment(amount=order.total, at=datetime.now(UTC))
    await tx.execute(entry(tx.saga_id, "charge", order, payment))
    tx.emit(Charged(saga_id=tx.saga_id, amount=order.total))
    tx.update(stage="paid", trail=["charge"], spent=order.total)
    return payment


@charge.undo
async def refund(tx: Transaction, order: Order, payment: Payment) -> None:
    await tx.execute(entry(tx.saga_id, "undo charge", order, payment))
    tx.update(stage="refunded", trail=["refund"], spent=-payment.amount)


@step(local=False)
def pack(tx: SyncTransaction, parcel: Parcel, speed: Speed, due: datetime, tags: set[str], layers: int = 2) -> Parcel:
    packed = Parcel(parcel.kilograms + Decimal("0.10") * layers, parcel.tags | tags, inserts=[speed.value])
    tx.execute(entry(tx.saga_id, "pack", parcel, speed, due, tags, layers, packed))
    tx.update(stage="packed", trail=["pack"])
    return packed


@pack.undo
def unpack(
    tx: SyncTransaction, parcel: Parcel, speed: Speed, due: datetime, tags: set[str], layers: int, packed: Parcel
) -> None:
    tx.execute(entry(tx.saga_id, "undo pack", parcel, speed, due, tags, layers, packed))


Slot = tuple[datetime, Speed, set[int]]


@step
async def schedule(tx: Transaction, due: datetime) -> Slot:
    slot = due - timedelta(days=1), Speed.EXPRESS, {16, 8, 12}
    await tx.execute(entry(tx.saga_id, "schedule", due, slot))
    return slot


@schedule.undo
async def unschedule(tx: Transaction, due: datetime, slot: Slot) -> None:
    await tx.execute(entry(tx.saga_id, "undo schedule", due, slot))


@step
async def ship(tx: Transaction, address: str, payment: Payment, slot: Slot, label: Label) -> None:
    await tx.execute(entry(tx.saga_id, "ship", address, payment.amount, slot, label.price))
    if address == "nowhere":
        raise Refused("no_such_address", address)
    tx.update(stage="shipped", trail=["ship"])


@step
async def hold(tx: Transaction, amount: Decimal) -> Decimal:
    with_fee = amount + Decimal("0.50")
    await tx.execute(entry(tx.saga_id, "hold", amount, with_fee))
    tx.update(trail=["hold"])
    return with_fee


@hold.undo
async def release(tx: Transaction, amount: Decimal, with_fee: Decimal) -> None:
    await tx.execute(entry(tx.saga_id, "undo hold", amount, with_fee))


@step
async def settle(tx: Transaction, amount: Decimal) -> None:
    await tx.execute(entry(tx.saga_id, "settle", amount))
    if amount < 0:
        raise Refused("negative_amount", str(amount))


@step
async def weigh(tx: Transaction, kilograms: float) -> None:
    await tx.execute(entry(tx.saga_id, "weigh", kilograms))


@weigh.undo
async def unweigh(tx: Transaction, kilograms: float, _: None) -> None:
    await tx.execute(entry(tx.saga_id, "undo weigh", kilograms))


@dataclass
class Carrier:
    """The outside world, which ignores idempotency keys. Its table is in the same database so that it is dumped too."""

    url: str
    loses_replies: bool = False

    def ask(self, statement, *parameters):
        with psycopg.connect(self.url, autocommit=True) as connection:
            row = connection.execute(statement, parameters).fetchone()
        if self.loses_replies:
            raise ConnectionError("the carrier did not answer")
        return row and Label(row[0], Decimal("4.90"))


@effect
def buy_label(attempt: Attempt, parcel: Parcel) -> Label:
    insert = "INSERT INTO carrier_labels (key, saga_id) VALUES (%s, %s) RETURNING number"
    return attempt.resource(Carrier).ask(insert, attempt.key, attempt.saga_id)


@buy_label.verify
def find_label(attempt: Attempt, parcel: Parcel) -> Label:
    if label := attempt.resource(Carrier).ask("SELECT number FROM carrier_labels WHERE key = %s", attempt.key):
        return label
    raise NotDone


@buy_label.after
async def file_label(tx: Transaction, parcel: Parcel, label: Label) -> None:
    await tx.execute(entry(tx.saga_id, "buy_label", parcel, label))
    tx.update(trail=["label"], spent=label.price)


@buy_label.undo
def void_label(attempt: Attempt, parcel: Parcel, label: Label) -> None:
    update = "UPDATE carrier_labels SET voided = %s WHERE number = %s RETURNING number"
    attempt.resource(Carrier).ask(update, attempt.key, label.number)


@void_label.after
async def file_voiding(tx: Transaction, parcel: Parcel, label: Label, _: None) -> None:
    await tx.execute(entry(tx.saga_id, "undo buy_label", parcel, label))


@handler
async def award_points(tx: Transaction, event: Charged) -> None:
    await tx.execute(entry(f"points:{event.saga_id}", "award_points", event.amount))


@handler
async def reserve(tx: Transaction, request: Reserve) -> Reserved:
    action = "reserve" if request.quantity > 0 else "undo reserve"
    await tx.execute(entry(request.saga_id, action, abs(request.quantity)))
    return Reserved(quantity=request.quantity, price=Decimal("7.70"))
