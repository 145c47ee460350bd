"""Orders to place, and the shop's books."""

from decimal import Decimal

PLACED = ["OrderPlaced.v1"]
PAID = [*PLACED, "PaymentProcessed.v1"]
RESERVED = [*PAID, "InventoryReserved.v1"]
COMPLETED = [*RESERVED, "OrderShipped.v1", "OrderCompleted.v1"]
REFUNDED = [*PAID, "PaymentRefunded.v1", "OrderCancelled.v1"]
RELEASED = [*RESERVED, "InventoryReleased.v1", "PaymentRefunded.v1", "OrderCancelled.v1"]
UNTOUCHED = (Decimal(1000), 100)


def order(order_id="1", customer_id="ada", sku="MUG", quantity=2, unit_price="7.50"):
    items = [{"sku": sku, "quantity": quantity, "unit_price": unit_price}]
    return {"order_id": order_id, "customer_id": customer_id, "items": items}


def large_order(order_id="1", **changes):
    """One that needs approval."""
    return order(order_id, quantity=20, **changes)


def stock(database):
    database.sql("INSERT INTO accounts (id, balance) VALUES ('ada', 1000), ('poor', 1)")
    database.sql("INSERT INTO inventory (sku, available) VALUES ('MUG', 100), ('LAMP', 0)")


def books(database):
    """Ada's balance, and the mugs in stock."""
    query = (
        "SELECT (SELECT balance FROM accounts WHERE id = 'ada'), (SELECT available FROM inventory WHERE sku = 'MUG')"
    )
    return database.sql(query)[0]


def status(database, order_id="1"):
    return database.value("SELECT status FROM orders WHERE id = %s", order_id)
