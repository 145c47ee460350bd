"""`SubscriptionWorkflow` with time skipped. Only Temporal's clock skips, and the database's does not."""

import random
from datetime import timedelta
from decimal import Decimal

import pytest
from temporalio.client import WorkflowUpdateFailedError

from stepwell.testing import eventually
from tests.apps.shop import stock
from tests.apps.shop_subscriptions import (
    PAID,
    VOIDED,
    balance,
    invoices,
    row,
    scope_ended,
    set_balance,
    subscription,
)
from tests.guarantees.chain import whole_chain

DAY = timedelta(days=1)


@pytest.fixture
def shop(stepwell_time_skipping):
    stock(stepwell_time_skipping.database)
    return stepwell_time_skipping


async def closed_at(shop):
    return (await shop.client.get_workflow_handle("test").describe()).close_time


async def test_a_payment_is_retried_for_three_days_and_then_the_subscription_is_suspended(shop, stepwell_clock):
    set_balance(shop.database, 15)
    started = await stepwell_clock.get_current_time()

    result = await shop.run("SubscriptionWorkflow", subscription(every="30 days"))

    assert result == {"subscription_id": "s1", "status": "suspended", "reason": "insufficient_funds"}
    assert round((await closed_at(shop) - started) / DAY, 1) == 33
    assert (row(shop.database), balance(shop.database)) == (("suspended", "basic", 1), 5)
    declines = [*VOIDED, "RenewalDeclined.v1"] * 3
    assert shop.database.events() == ["SubscriptionStarted.v1", *PAID, *declines, *VOIDED, "SubscriptionSuspended.v1"]
    assert shop.database.status("test") == "completed"


async def test_a_subscription_that_another_system_cancelled_is_not_billed_again(shop):
    handle = await shop.start("SubscriptionWorkflow", subscription())
    await scope_ended(shop.database, "period-1-attempt-1")
    shop.database.sql("UPDATE subscriptions SET status = 'cancelled', reason = 'fraud'")

    assert (await handle.result())["reason"] == "cancelled_elsewhere"
    assert (balance(shop.database), shop.database.value("SELECT reason FROM subscriptions")) == (990, "fraud")


class Customer:
    """Lives through a subscription, and keeps books of her own, in cents."""

    def __init__(self, shop, clock, handle):
        self.database, self.clock, self.handle = shop.database, clock, handle
        self.price, self.cents, self.covered = 1000, 100_000, 0
        self.paid, self.declined = [], 0

    def pay(self, period, kind, cents):
        self.cents -= cents
        self.paid.append((period, kind, Decimal(cents) / 100))

    def move_money(self, *, leaving):
        self.database.sql("UPDATE accounts SET balance = balance + %s", Decimal(leaving - self.cents) / 100)
        self.cents = leaving

    async def change_plan(self, period, price, *, is_paid):
        # By the database's clock the whole period is still to come, so an upgrade costs the whole difference.
        cost = max(price - self.covered, 0) if is_paid else 0
        update = self.handle.execute_update("change_plan", {"plan": f"plan-{price}", "price": price / 100})
        if cost > self.cents:
            with pytest.raises(WorkflowUpdateFailedError):
                await update
            self.declined += 1
            return
        assert Decimal((await update)["charged"]) * 100 == cost
        self.price = price
        if cost:
            self.pay(period, "upgrade", cost)
            self.covered = price

    async def skip_to(self, time):
        await self.clock.sleep(time - await self.clock.get_current_time())

    async def reaches(self, status, periods_paid):
        async def has_reached():
            report = await self.handle.query("status")
            return (report["status"], report["periods_paid"]) == (status, periods_paid)

        await eventually(has_reached, what=f"{status} with {periods_paid} periods paid")


@pytest.mark.slow
async def test_120_periods_with_declines_and_changes_of_plan_leave_the_books_exact(shop, stepwell_clock):
    database, chance = shop.database, random.Random(120)
    handle = await shop.start("SubscriptionWorkflow", subscription(periods=120))
    ada = Customer(shop, stepwell_clock, handle)
    await scope_ended(database, "period-1-attempt-1")
    ada.pay(1, "renewal", 1000)
    runs = {handle.result_run_id}
    # Postgres works out the dates, and not the code under test.
    starts = "SELECT (started_at AT TIME ZONE 'UTC' + %s * interval '1 month') AT TIME ZONE 'UTC' FROM subscriptions"

    for period in range(2, 121):
        due, declines = database.value(starts, period - 1), chance.choice([0, 0, 0, 0, 1, 2, 3])
        ada.move_money(leaving=99 if declines else 10_000)
        for attempt in range(1, declines + 2):
            await ada.skip_to(due + (attempt - 1) * DAY - DAY / 24)
            assert len(invoices(database)) + len(invoices(database, "void")) == len(ada.paid) + ada.declined
            await ada.skip_to(due + (attempt - 1) * DAY + DAY / 24)
            await scope_ended(
                database, f"period-{period}-attempt-{attempt}", "undone" if attempt <= declines else "completed"
            )
            if attempt <= declines:
                ada.declined += 1
                await ada.reaches("past_due", period - 1)
                if chance.random() < 0.3:
                    await ada.change_plan(period, chance.randint(100, 9_999), is_paid=False)
                ada.move_money(leaving=99 if attempt < declines else 10_000)
        ada.pay(period, "renewal", ada.price)
        ada.covered = ada.price
        for _ in range(chance.choice([0, 0, 1, 2])):
            await ada.change_plan(
                period, chance.randint(100, 9_999) + chance.choice([0, 0, 0, 10_000]) * 2, is_paid=True
            )
        assert balance(database) * 100 == ada.cents
        runs.add((await shop.client.get_workflow_handle("test").describe()).run_id)

    assert (await handle.result())["status"] == "ended"
    assert abs(await closed_at(shop) - database.value(starts, 120)) < DAY / 24
    assert (invoices(database), balance(database) * 100) == (ada.paid, ada.cents)
    assert (len(invoices(database, "void")), invoices(database, "open")) == (ada.declined, [])
    assert (row(database), database.status("test")) == (("ended", f"plan-{ada.price}", 120), "completed")
    published = "SELECT sum((payload->>'amount')::numeric) FROM stepwell.outbox WHERE type = 'InvoicePaid.v1'"
    assert database.value(published) == sum(amount for *_, amount in ada.paid)
    assert len(runs) == 120
    assert ada.declined > 50
    assert len(ada.paid) > 130
    whole_chain(database)
