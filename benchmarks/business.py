"""The order that every contender runs: five stages, each one statement and one event. And the audit of its books."""

import json
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import Any

from pydantic import BaseModel
from sqlalchemy import TextClause, text

from stepwell.testing.database import Database

CUSTOMERS = PRODUCTS = 1000
PLENTY = 10**9
COPY = "-copy"
"""Ends the id of an order that only fills the tables."""
TIMEOUT = timedelta(seconds=30)

TABLES = f"""
CREATE TABLE accounts (id text PRIMARY KEY, balance numeric NOT NULL CHECK (balance >= 0));
CREATE TABLE inventory (sku text PRIMARY KEY, available bigint NOT NULL CHECK (available >= 0));
CREATE TABLE orders (id text PRIMARY KEY, customer_id text NOT NULL, total numeric NOT NULL, status text NOT NULL);
CREATE TABLE idempotency_keys (key text PRIMARY KEY);
CREATE TABLE outbox (
    position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, id uuid NOT NULL DEFAULT gen_random_uuid(),
    aggregatetype text NOT NULL, aggregateid text NOT NULL, type text NOT NULL, payload jsonb NOT NULL,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
INSERT INTO accounts SELECT 'customer-' || n, {PLENTY} FROM generate_series(0, {CUSTOMERS - 1}) AS n;
INSERT INTO inventory SELECT 'sku-' || n, {PLENTY} FROM generate_series(0, {PRODUCTS - 1}) AS n;
"""


class Order(BaseModel):
    order_id: str
    customer_id: str
    sku: str
    quantity: int
    total: Decimal
    needs_approval: bool = False


def order_number(number: int) -> Order:
    quantity = 1 + number % 3
    return Order(
        order_id=f"order-{number}",
        customer_id=f"customer-{number * 7 % CUSTOMERS}",
        sku=f"sku-{number * 13 % PRODUCTS}",
        quantity=quantity,
        total=quantity * Decimal("7.50"),
    )


@dataclass(frozen=True)
class Stage:
    status: str
    write: TextClause
    """Its parameters are the order's fields."""

    def event(self, order: Order) -> dict[str, Any]:
        """The parameters of `EMIT`."""
        payload = {"order_id": order.order_id, "status": self.status, "total": str(order.total)}
        return {"key": order.order_id, "payload": json.dumps(payload)}


STAGES = {
    "place": Stage("placed", text("INSERT INTO orders VALUES (:order_id, :customer_id, :total, 'placed')")),
    "charge": Stage("paid", text("UPDATE accounts SET balance = balance - :total WHERE id = :customer_id")),
    "reserve": Stage("reserved", text("UPDATE inventory SET available = available - :quantity WHERE sku = :sku")),
    "ship": Stage("shipped", text("UPDATE orders SET status = 'shipped' WHERE id = :order_id")),
    "complete": Stage("completed", text("UPDATE orders SET status = 'completed' WHERE id = :order_id")),
}
EMIT = text(
    "INSERT INTO outbox (aggregatetype, aggregateid, type, payload)"
    " VALUES ('order', :key, 'OrderMoved.v1', CAST(:payload AS jsonb))"
)


def audit(database: Database, count: int, *, checkpoints: bool) -> None:
    """Raises unless the books are those of exactly the first `count` orders."""
    orders = [order_number(number) for number in range(count)]
    real = f"!~ '{COPY}$'"
    events = f"""
        SELECT count(*) FILTER (WHERE statuses = %s), count(*) FROM (
            SELECT array_agg(payload->>'status' ORDER BY position) AS statuses FROM (
                SELECT aggregateid, payload, position FROM outbox
                UNION ALL SELECT aggregateid, payload, position FROM stepwell.outbox WHERE aggregatetype = 'order'
            ) AS events WHERE aggregateid {real} GROUP BY aggregateid
        ) AS by_order
    """
    ends = f"""
        SELECT count(DISTINCT thread_id) FROM checkpoints
        WHERE checkpoint->'channel_values'->>'status' = %s AND thread_id {real}
    """
    completed = f"SELECT count(*) FROM orders WHERE status = 'completed' AND id {real}"
    expected = {
        "completed orders": (database.value(completed), count),
        "money": (database.value(f"SELECT sum({PLENTY} - balance) FROM accounts"), sum(one.total for one in orders)),
        "stock": (
            database.value(f"SELECT sum({PLENTY} - available) FROM inventory"),
            sum(one.quantity for one in orders),
        ),
        "events": (database.sql(events, [stage.status for stage in STAGES.values()]), [(count, count)]),
        "last checkpoints": (database.value(ends, "completed"), count * checkpoints),
    }
    if wrong := {name: pair for name, pair in expected.items() if pair[0] != pair[1]}:
        raise AssertionError(f"The books are wrong (found, expected): {wrong}")
