"""Subscriptions to start, and their books."""

from stepwell.testing import eventually

PRO = {"plan": "pro", "price": "30.00"}
PAID = ["InvoiceIssued.v1", "InvoicePaid.v1"]
VOIDED = ["InvoiceIssued.v1", "InvoiceVoided.v1"]


def subscription(**changes):
    return {"subscription_id": "s1", "customer_id": "ada", "plan": "basic", "price": "10.00"} | changes


def balance(database):
    return database.value("SELECT balance FROM accounts WHERE id = 'ada'")


def set_balance(database, amount):
    database.sql("UPDATE accounts SET balance = %s WHERE id = 'ada'", amount)


def row(database):
    """The subscription's status, its plan, and the periods that are paid."""
    return next(iter(database.sql("SELECT status, plan, periods_paid FROM subscriptions")), None)


def invoices(database, status="paid"):
    return database.sql("SELECT period, kind, amount FROM subscription_invoices WHERE status = %s ORDER BY id", status)


async def scope_ended(database, key, status="completed"):
    query = "SELECT status FROM stepwell.scopes WHERE key = %s"
    await eventually(lambda: database.value(query, key) == status, what=f"{key} is {status}")
