"""The crash test on every path of the shop. `make test` kills at a sample of the points, and `make soak` at all."""

import pytest

from tests.apps.shop import COMPLETED, PLACED, REFUNDED, RELEASED, UNTOUCHED, books, large_order, order, status, stock
from tests.guarantees.chain import whole_chain
from workers.main import app

CANCELLED_AT = [[], [*PLACED, "OrderCancelled.v1"], REFUNDED, RELEASED]
FORCED = "forced_by_crash_test"


async def approve_once_waiting(shop, handle):
    await shop.waiting()
    await handle.signal("approve")


async def cancel_once_waiting(shop, handle):
    await shop.waiting()
    await handle.cancel()


async def cancel_elsewhere(shop, handle):
    await shop.waiting()
    shop.database.sql("UPDATE orders SET status = 'cancelled'")
    await handle.signal("approve")


# Refusals are forced on the two paths that pass through every step between them.
PATHS = {
    "completed": (order(), None, {"refusals": True}),
    "approved early": (large_order(), None, {"signals": ["approve"]}),
    "approved later": (large_order(), None, {"drive": approve_once_waiting}),
    "rejected": (large_order(), "rejected", {"signals": [("reject", {"by": "ops"})], "refusals": True}),
    "expired": (large_order(), "approval_expired", {"environment": {"SHOP_APPROVAL_TIMEOUT": "100ms"}}),
    "cancelled": (large_order(), "CancelledError", {"drive": cancel_once_waiting}),
    "cancelled elsewhere": (large_order(), "cancelled_elsewhere", {"drive": cancel_elsewhere}),
    "insufficient funds": (order(customer_id="poor"), "insufficient_funds", {}),
    "unknown customer": (order(customer_id="nobody"), "unknown_customer", {}),
    "out of stock": (order(sku="LAMP"), "out_of_stock", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", PATHS)
async def test_an_order_survives_a_crash_at_any_point(crash_test, path):
    placed, reason, options = PATHS[path]
    quantity = placed["items"][0]["quantity"]

    def check(database, outcome):
        ending = type(outcome.error).__name__ if outcome.error else outcome.result["reason"]
        assert ending in (reason, FORCED)
        latest = whole_chain(database)[-1].checkpoint["channel_values"]["status"]
        assert latest == status(database)
        if ending is None:
            assert (books(database), latest) == ((1000 - 7.5 * quantity, 100 - quantity), "completed")
            assert (database.events("1"), outcome.status) == (COMPLETED, "completed")
        else:
            assert (books(database), outcome.status) == (UNTOUCHED, "undone")
            assert database.events("1") in CANCELLED_AT
            assert latest == ("cancelled" if database.events("1") else None)

    options = {"refusals": False} | options
    await crash_test(app, "OrderWorkflow", placed, setup=stock, check=check, sample=2, seed=len(path), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "result", "balances"),
    [
        ({"account_id": "ada", "amount": "-10"}, "applied", [("ada", 990, 2)]),
        ({"account_id": "new", "amount": "10"}, "applied", [("ada", 1000, 1), ("new", 10, 1)]),
        ({"account_id": "ada", "amount": "-5000"}, "insufficient_funds", [("ada", 1000, 1)]),
        ({"account_id": "ada", "amount": "1", "expected_version": 9}, "version_conflict", [("ada", 1000, 1)]),
    ],
)
async def test_a_balance_change_survives_a_crash_at_any_point(crash_test, change, result, balances):
    def check(database, outcome):
        found = database.sql("SELECT id, balance, version FROM accounts WHERE id <> 'poor' ORDER BY id")
        if outcome.error:
            assert (outcome.error.message, found, database.events()) == (FORCED, [("ada", 1000, 1)], [])
        else:
            assert (outcome.result["status"], found) == (result, balances)
            assert database.events() == ["BalanceChanged.v1"] * (result == "applied")

    await crash_test(app, "BalanceWorkflow", change, setup=stock, check=check, sample=1, seed=len(result))
