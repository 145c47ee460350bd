"""A checkout that asks a warehouse and a bank to do its work, each request with a request that undoes it.

It uses the shop's tables. In one database: `stepwell dev --app examples.checkout:together`.
"""

from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from sqlalchemy import text
from temporalio import workflow

from stepwell import App, Event, Refused, Saga, Transaction, handler


class Cart(BaseModel):
    account: str
    sku: str
    quantity: int
    total: Decimal
    timeout: timedelta = timedelta(minutes=1)


class ChangeStock(Event, aggregate="stock"):
    sku: str
    by: int


class StockChanged(Event, aggregate="stock"):
    available: int


class ChangeBalance(Event, aggregate="bank"):
    account: str
    by: Decimal


class BalanceNow(Event, aggregate="bank"):
    balance: Decimal


@workflow.defn
class Checkout:
    @workflow.run
    async def run(self, cart: Cart) -> Decimal:
        async with Saga(cart) as saga:
            reserve, release = (ChangeStock(sku=cart.sku, by=sign * cart.quantity) for sign in (-1, 1))
            await saga.request(reserve, reply=StockChanged, timeout=cart.timeout, undo=release)
            # If this is refused or times out, the saga sends `release`, and waits for that reply too.
            pay, refund = (ChangeBalance(account=cart.account, by=sign * cart.total) for sign in (-1, 1))
            paid = await saga.request(pay, reply=BalanceNow, timeout=cart.timeout, undo=refund)
        return paid.balance


@handler
async def change_stock(tx: Transaction, request: ChangeStock) -> StockChanged:
    change = "UPDATE inventory SET available = available + :by WHERE sku = :sku AND available + :by >= 0"
    available = await tx.scalar(text(f"{change} RETURNING available"), request.model_dump())
    if available is None:
        raise Refused("out_of_stock", request.sku)
    return StockChanged(available=available)


@handler
async def change_balance(tx: Transaction, request: ChangeBalance) -> BalanceNow:
    change = "UPDATE accounts SET balance = balance + :by WHERE id = :account AND balance + :by >= 0"
    balance = await tx.scalar(text(f"{change} RETURNING balance"), request.model_dump())
    if balance is None:
        raise Refused("insufficient_funds")
    return BalanceNow(balance=balance)


def _app(**parts: Any) -> App:
    return App(task_queue="checkout", migrations=Path(__file__).parents[1] / "activities" / "migrations", **parts)


together = _app(workflows=[Checkout], handlers=[change_stock, change_balance])

# Or as two services with a database each, and a broker between them.
front = _app(workflows=[Checkout])
back = _app(handlers=[change_stock, change_balance])
