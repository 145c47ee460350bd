"""`SubscriptionWorkflow` on a real server: starting, changing the plan, cancelling, suspending and recovering."""

import asyncio
import json
import signal
from datetime import UTC, datetime
from decimal import Decimal
from itertools import dropwhile
from textwrap import indent

import psycopg
import pytest
from pydantic import ValidationError
from temporalio import workflow
from temporalio.client import WithStartWorkflowOperation, WorkflowUpdateFailedError, WorkflowUpdateStage
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.exceptions import CancelledError

from activities.intervals import add_intervals
from activities.invoices import invoice_period, invoice_upgrade, pay_invoice
from activities.subscription_models import Plan, Subscription, SubscriptionState
from activities.subscriptions import open_subscription, record_decline
from stepwell import Operations, Refused
from stepwell.testing import eventually
from tests.apps.shop import stock
from tests.apps.shop_subscriptions import (
    PAID,
    PRO,
    VOIDED,
    balance,
    invoices,
    row,
    scope_ended,
    set_balance,
    subscription,
)
from tests.conftest import ROOT, command, failure_of, servers_of
from tests.faults.temporal import has_event
from tests.project.pages import blocks

STARTED = ["SubscriptionStarted.v1"]
FREE = {"plan": "free", "price": 0}


async def started(shop, **changes):
    """Start a subscription, and wait until its first period is paid for good."""
    handle = await shop.start("SubscriptionWorkflow", subscription(**changes))
    await has_event(handle, "TIMER_STARTED")
    return handle


async def refusal_of(update):
    with pytest.raises(WorkflowUpdateFailedError) as caught:
        await update
    return caught.value.cause.message


async def blocked(database):
    await eventually(lambda: database.value("SELECT count(*) FROM pg_locks WHERE NOT granted"))


async def resume(shop, handle):
    await handle.terminate()
    assert (await Operations(shop.client).recover("test", "resume")).outcome == "resumed"
    return shop.client.get_workflow_handle("test")


@pytest.mark.slow
async def test_from_the_command_line_a_cancel_keeps_what_was_paid(shop):
    async def temporal(verb, *words):
        done = await command("temporal", "workflow", *verb.split(), "-w", "test", *words, **servers_of(shop))
        return done.stdout + done.stderr

    typed = json.dumps({"subscription_id": 7, "customer_id": " ada", "plan": "basic", "price": 10, "every": "Month"})
    await temporal("start", "--type", "SubscriptionWorkflow", "--task-queue", "shop", "--input", typed)
    assert "price: must be a number" in await temporal(
        "update execute", "--name", "change_plan", "--input", '{"plan": "pro", "price": "7,50"}'
    )
    assert "charged:20.00" in await temporal("update execute", "--name", "change_plan", "--input", json.dumps(PRO))
    assert '"plan":"pro","price":"30.00","status":"active"' in await temporal("query", "--name", "status")
    await temporal("cancel")

    handle = shop.client.get_workflow_handle("test")
    assert isinstance(await failure_of(handle), CancelledError)
    assert (row(shop.database), balance(shop.database)) == (("cancelled", "pro", 1), 970)
    assert shop.database.events("7") == [*STARTED, *PAID, *PAID, "PlanChanged.v1", "SubscriptionCancelled.v1"]
    assert shop.database.sql("SELECT DISTINCT aggregatetype FROM stepwell.outbox") == [("subscription",)]
    assert (await handle.query("status"))["status"] == "cancelled"


@pytest.mark.slow
@pytest.mark.parametrize("during", ["renewal", "change"])
async def test_a_cancel_during_a_payment_takes_no_money_and_answers_every_update(shop, during):
    handle = await started(shop) if during == "change" else None
    with psycopg.connect(shop.database.url) as other:
        other.execute("SELECT FROM accounts FOR UPDATE")
        handle = handle or await shop.start("SubscriptionWorkflow", subscription())
        accepted = WorkflowUpdateStage.ACCEPTED
        updates = [await handle.start_update("change_plan", plan, wait_for_stage=accepted) for plan in (PRO, FREE)]
        await blocked(shop.database)
        await handle.cancel()
        # The workflow has the cancel once a task that began after it is complete.
        await eventually(lambda: _has_seen_cancel(handle))

    assert isinstance(await failure_of(handle), CancelledError)
    periods = int(during == "change")
    assert (row(shop.database), balance(shop.database)) == (("cancelled", "basic", periods), 1000 - 10 * periods)
    assert (len(invoices(shop.database, "void")), invoices(shop.database, "open")) == (1, [])
    first, second = [await refusal_of(update.result()) for update in updates]
    assert ("cancel" if during == "change" else "subscription_finished") in first.lower()
    assert second == "subscription_finished"


async def _has_seen_cancel(handle):
    kinds = [event.WhichOneof("attributes") for event in (await handle.fetch_history()).events]
    # Temporal holds the cancel's event back while a workflow task is running.
    after = dropwhile(lambda kind: kind != "workflow_execution_cancel_requested_event_attributes", kinds)
    return "workflow_task_completed_event_attributes" in after


async def test_an_upgrade_that_cannot_be_paid_changes_nothing(shop):
    handle = await started(shop)
    set_balance(shop.database, 5)

    assert await refusal_of(handle.execute_update("change_plan", PRO)) == "insufficient_funds"

    assert (row(shop.database), balance(shop.database)) == (("active", "basic", 1), 5)
    assert shop.database.events() == [*STARTED, *PAID, *VOIDED]
    assert (await handle.execute_update("change_plan", FREE))["charged"] == "0.00"


async def test_changes_at_once_and_with_the_start_pay_for_the_dearest_plan_once(shop):
    start = WithStartWorkflowOperation(
        "SubscriptionWorkflow",
        subscription(),
        id="test",
        task_queue="shop",
        id_conflict_policy=WorkflowIDConflictPolicy.FAIL,
    )
    await shop.client.execute_update_with_start_workflow("change_plan", FREE, start_workflow_operation=start)
    handle = await start.workflow_handle()

    changes = await asyncio.gather(*(handle.execute_update("change_plan", plan) for plan in (PRO, FREE, PRO)))

    assert sorted(change["charged"] for change in changes) == ["0.00", "0.00", "20.00"]
    assert (invoices(shop.database), balance(shop.database)) == ([(1, "renewal", 10), (1, "upgrade", 20)], 970)


async def test_changes_are_refused_before_they_fill_the_runs_history(shop, monkeypatch):
    handle = await started(shop)
    monkeypatch.setattr(workflow.Info, "is_continue_as_new_suggested", lambda _: True)

    assert "too_many_changes" in await refusal_of(handle.execute_update("change_plan", PRO))


async def test_a_bad_change_is_rejected_with_its_field_named(shop):
    handle = await started(shop)
    journal = shop.database.journal("test")

    for arguments, problem in [
        ([], "must be an object"),
        (["pro"], "must be an object"),
        ([{"plan": "pro"}], "price: Field required"),
        ([PRO | {"price": -1}], "price: "),
        ([PRO | {"price": "1.001"}], "price: must be in whole cents"),
        ([PRO | {"plan": "a\0"}], "plan: must not hold NUL"),
        ([PRO | {"every": "1 year"}], "every: Extra"),
        ([PRO, PRO], "argument"),
    ]:
        assert problem in await refusal_of(handle.execute_update("change_plan", args=arguments))
    assert shop.database.journal("test") == journal


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("every", value) for value in (30, "1m", "0 days", "1.5 months", "11 years", "P1M", None)),
        *(("price", value) for value in ("7,50", -1, "0.001", "NaN")),
        ("periods", 0),
        ("retries", 31),
        ("retries", -1),
        ("retry_every", "soon"),
        ("subscription_id", "a\0"),
        ("period", "1 month"),
    ],
)
def test_bad_input_names_its_field(field, value):
    with pytest.raises(ValidationError) as caught:
        Subscription(**subscription(**{field: value}))

    assert [error["loc"] for error in caught.value.errors()] == [(field,)]


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        ([], "subscription_id"),
        ([None], "subscription_id"),
        ([subscription(every="1m")], "every: must be a whole number and a unit"),
        ([subscription(), subscription()], "Invalid input"),
        ([subscription(), None], "valid integer"),
        ([subscription(), 1, 1], "given 3 arguments"),
        ([subscription(), 5], "one argument"),
    ],
)
async def test_bad_input_fails_the_workflow_and_writes_nothing(shop, arguments, problem):
    assert problem in (await failure_of(shop.run("SubscriptionWorkflow", *arguments))).message
    assert (row(shop.database), shop.database.events()) == (None, [])


async def test_an_unknown_customer_gets_no_subscription(shop):
    result = await shop.run("SubscriptionWorkflow", subscription(customer_id="nobody"))

    assert result == {"subscription_id": "s1", "status": "cancelled", "reason": "unknown_customer"}
    assert (row(shop.database), shop.database.events()) == (None, [])
    assert (await shop.client.get_workflow_handle("test").query("status"))["status"] == "cancelled"


async def test_a_second_workflow_for_a_subscription_changes_nothing(shop):
    first = await started(shop)

    second = await failure_of(shop.run("SubscriptionWorkflow", subscription(**PRO), id="second"))
    assert "under way in the workflow test" in second.message
    assert row(shop.database) == ("active", "basic", 1)

    await first.cancel()
    await failure_of(first)
    third = await shop.run("SubscriptionWorkflow", subscription(), id="third")
    assert third == {"subscription_id": "s1", "status": "cancelled", "reason": "cancelled"}
    assert (balance(shop.database), shop.database.events()) == (990, [*STARTED, *PAID, "SubscriptionCancelled.v1"])


@pytest.mark.slow
async def test_after_a_recovery_the_plan_stands_nothing_is_billed_early_and_a_new_change_takes_effect(shop):
    handle = await started(shop)
    upgrade = await handle.execute_update("change_plan", PRO, id="up")
    report = await handle.query("status")

    handle = await resume(shop, handle)

    [timer] = await has_event(handle, "TIMER_STARTED")
    wakes_at = (
        timer.event_time.ToDatetime(UTC) + timer.timer_started_event_attributes.start_to_fire_timeout.ToTimedelta()
    )
    assert 0 <= (wakes_at - datetime.fromisoformat(report["paid_until"])).total_seconds() < 60
    assert await handle.query("status") == report
    await handle.execute_update("change_plan", FREE)
    assert await handle.execute_update("change_plan", PRO, id="up") == upgrade
    assert (row(shop.database), balance(shop.database)) == (("active", "free", 1), 970)


@pytest.mark.slow
@pytest.mark.parametrize(
    "point",
    [
        "period-1-attempt-1/scope:completed",
        "period-2-attempt-1/invoice_period#1",
        "period-2-attempt-1/pay_invoice#1",
    ],
)
@pytest.mark.parametrize("action", ["resume", "undo"])
async def test_a_subscription_that_is_terminated_in_a_renewal_is_recovered(stepwell_client, spawn, point, action):
    shop = stepwell_client
    stock(shop.database)
    handle = await shop.start("SubscriptionWorkflow", subscription(every="1 second", periods=2))
    worker = spawn(shop, signal_at=f"after {point}")
    await eventually(lambda: worker.exit_code == -signal.SIGKILL)
    await handle.terminate()

    async with shop.worker():
        await Operations(shop.client).recover("test", action)
        if action == "resume":
            await shop.client.get_workflow_handle("test").result()

    expected = (("ended", "basic", 2), 980) if action == "resume" else (("cancelled", "basic", 1), 990)
    assert (row(shop.database), balance(shop.database)) == expected
    assert invoices(shop.database, "open") == []
    assert await Operations(shop.client).needing_attention() == []


@pytest.mark.slow
@pytest.mark.parametrize("then", ["renewal", "retry", "change"])
async def test_a_change_that_a_recovery_cut_short_is_undone_before_the_plan_is_used(stepwell_client, spawn, then):
    shop, database = stepwell_client, stepwell_client.database
    stock(database)
    set_balance(database, 0 if then == "retry" else 1000)
    short = subscription(every="1 month" if then == "change" else "1 second", periods=2, retry_every="1 second")
    handle = await shop.start("SubscriptionWorkflow", short)
    update = asyncio.create_task(handle.execute_update("change_plan", FREE, id="down"))
    worker = spawn(shop, signal_at="after change-down/switch_plan#1")
    await eventually(lambda: worker.exit_code == -signal.SIGKILL)
    await handle.terminate()
    await asyncio.gather(update, return_exceptions=True)
    set_balance(database, 1000 if then == "retry" else 990)
    is_due = "SELECT started_at + interval '3 seconds' < now() FROM subscriptions"
    await eventually(lambda: database.value(is_due), what="the next payment is due")

    async with shop.worker():
        await Operations(shop.client).recover("test", "resume")
        handle = shop.client.get_workflow_handle("test")
        await (handle.execute_update("change_plan", PRO) if then == "change" else handle.result())
        await scope_ended(database, "change-down", "undone")

    expected = (("active", "pro", 1), 970) if then == "change" else (("ended", "basic", 2), 980)
    assert (row(database), balance(database)) == expected


async def run_step(database, step, *arguments):
    return await database.run(step, *arguments, state=SubscriptionState)


@pytest.fixture
async def paid(stepwell_database):
    """A database in which the first of a subscription's 30-day periods is paid."""
    database = stepwell_database
    stock(database)
    await run_step(database, open_subscription, Subscription(**subscription(every="30 days")))
    await run_step(database, pay_invoice, (await run_step(database, invoice_period, "s1", 1)).id)
    return database


@pytest.mark.parametrize(("days", "amount"), [(0, "20.00"), (10, "13.33"), (20, "6.67"), (45, "0.00")])
async def test_an_upgrade_costs_the_difference_for_the_rest_of_the_period(paid, days, amount):
    paid.sql("UPDATE subscriptions SET started_at = started_at - %s * interval '24 hours'", days)

    assert (await run_step(paid, invoice_upgrade, "s1", Plan(**PRO))).amount == Decimal(amount)


async def test_the_plan_cannot_change_between_an_invoice_and_its_payment(paid):
    await run_step(paid, invoice_period, "s1", 2)

    with pytest.raises(Refused, match="payment_under_way"):
        await run_step(paid, invoice_upgrade, "s1", Plan(**FREE))


async def test_after_an_outage_a_retry_still_waits_for_its_whole_interval(paid):
    paid.sql("UPDATE subscriptions SET started_at = started_at - interval '50 days'")

    retry_at = await run_step(paid, record_decline, Subscription(**subscription()), 1, "insufficient_funds")

    assert round((retry_at - paid.value("SELECT now()")).total_seconds() / 3600) == 24


@pytest.mark.parametrize(
    ("interval", "times", "date"),
    [
        ("1 month", 1, "2028-02-29"),
        ("1 month", 2, "2028-03-31"),
        ("11 months", 1, "2028-12-31"),
        ("2 weeks", 2, "2028-02-28"),
    ],
)
def test_a_short_month_moves_no_later_date(interval, times, date):
    start = datetime.fromisoformat("2028-02-01T01:00+02:00")

    assert add_intervals(start, interval, times).isoformat() == f"{date}T23:00:00+00:00"


def test_the_how_to_quotes_the_workflow_as_it_is():
    source = (ROOT / "workflows/subscription.py").read_text()
    quoted = blocks("docs/how-to/run-a-long-lived-workflow.md", "python")

    assert quoted
    for block in quoted:
        assert any(indent(block.text, "    " * depth) in source for depth in range(5)), block.text
