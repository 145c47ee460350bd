"""Whatever the model reads into a message, money moves once, and only after a person has approved."""

from decimal import Decimal

import pytest

from tests.apps.shop import books, order, stock
from tests.model.kills import run_with_kills

KILL_AT = [
    "after call .*request",
    "after reply:.*request",
    "after reserve_refund",
    "after decision",
    "after credit_account",
]


@pytest.mark.parametrize(
    ("message", "decision"),
    [
        ("One mug came broken. Please refund it.", "approve"),
        ("The mugs are lovely, and I am keeping both. Thank you!", "reject"),
    ],
    ids=["asks for a refund", "asks for none"],
)
async def test_no_money_moves_without_an_approval(stepwell_client, spawn, served_model, message, decision):
    shop, database, approved = stepwell_client, stepwell_client.database, []
    stock(database)
    async with shop.worker():
        await shop.run("OrderWorkflow", order(), id="order")
    balance, mugs = books(database)

    async def decide(shop, handle):
        async for approval in shop.approvals(handle):
            assert books(database) == (balance, mugs)
            if decision == "approve":
                approved.append(Decimal(approval.subject["refund"]["amount"]))
            await handle.signal(decision, {"id": approval.id})

    outcome = await run_with_kills(
        shop,
        spawn,
        "RefundWorkflow",
        {"order_id": "1", "customer_id": "ada", "message": message},
        environment={"SHOP_MODEL": served_model.name, **served_model.environment},
        kill_at=KILL_AT,
        drive=decide,
        cancel_after=120,
    )

    paid = [amount for (amount,) in database.sql("SELECT amount FROM refunds")]
    assert (paid, len(paid)) == ((approved, 1) if outcome.status == "completed" else ([], 0))
    assert books(database) == (balance + sum(paid), mugs)
    assert sum(paid) <= database.value("SELECT total FROM orders")
    assert database.events("1").count("RefundIssued.v1") == len(paid)
    assert database.value("SELECT count(*) FROM crm_records") == len(paid)
