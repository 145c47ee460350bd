"""The sample data for the first start of `stepwell dev`. The customers and products are made up."""

from sqlalchemy import Connection
from sqlalchemy.dialects.postgresql import insert

from activities.tables import Account, Stock
from stepwell import Sample, Samples


def seed(connection: Connection) -> None:
    """Insert the sample accounts and stock, unless they exist."""
    accounts = [{"id": name, "balance": "5000.00", "email": f"{name}@example.com"} for name in ("ada", "grace")]
    stock = [{"sku": "MUG", "available": 1000}, {"sku": "DESK", "available": 50}, {"sku": "LAMP", "available": 0}]
    connection.execute(insert(Account).on_conflict_do_nothing(), accounts)
    connection.execute(insert(Stock).on_conflict_do_nothing(), stock)


def order(number: int, customer_id: str, sku: str, quantity: int, unit_price: str) -> Sample:
    """Build a sample order with one line."""
    items = [{"sku": sku, "quantity": quantity, "unit_price": unit_price}]
    return Sample(
        "OrderWorkflow", f"order-{number}", {"order_id": str(number), "customer_id": customer_id, "items": items}
    )


SAMPLES = Samples(
    seed=seed,
    first=[
        order(1, "ada", "MUG", 2, "7.50"),
        order(2, "grace", "LAMP", 1, "39.00"),
        order(3, "grace", "DESK", 1, "420.00"),
    ],
    example=lambda count: order(3 + count, "ada", "MUG", 4, "7.50"),
)
