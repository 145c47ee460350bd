"""Payments and refunds that Stripe has accepted and not finished are followed to their end."""

import asyncio
import threading
from contextlib import suppress

import pytest
from temporalio.service import RPCError

from stepwell import Operations
from stepwell.testing import eventually
from tests.apps.shop import COMPLETED, PAID, PLACED, large_order, order, status
from tests.conftest import failure_of
from tests.faults.stripe import Fault, keyed_stripe, settings_for
from workers.main import create_app
from workers.settings import Settings

CARD = {"payment_method": "pm_card_visa"}
ONE_MUG = {"order_id": "1", "customer_id": "ada", "items": [{"sku": "MUG", "quantity": 1}]}
UNDO = "undo-1:charge_card#1"


@pytest.fixture
def stripe():
    with keyed_stripe() as stripe:
        yield stripe


@pytest.fixture
def stepwell_app(stripe, postbox):
    return create_app(Settings(**settings_for(stripe, SMTP_URL=postbox.url)))


def looks_at(shop, key):
    return shop.database.value("SELECT sum(failures) FROM stepwell.effects WHERE key = %s", key) or 0


def is_recorded(shop, key):
    return shop.database.value("SELECT bool_or(recorded) FROM stepwell.effects WHERE key = %s", key)


def problems(shop):
    query = "SELECT payload->>'problem' FROM stepwell.outbox WHERE type = 'SagaNeedsAttention.v1' ORDER BY position"
    return " ".join(problem for (problem,) in shop.database.sql(query))


async def hurry(shop, key, until):
    """End each of the effect's waits early, as if the time had passed."""

    async def has_come():
        if until():
            return True
        # On a thread, since the worker shares this event loop and may hold the row's lock.
        end_waits = "UPDATE stepwell.effects SET not_before = NULL WHERE not_before IS NOT NULL RETURNING 1"
        if await asyncio.to_thread(shop.database.sql, end_waits):
            with suppress(RPCError):  # it has ended meanwhile
                await shop.client.get_workflow_handle("test").signal("stepwell_answered", key)
        return False

    await eventually(has_come)


async def to_its_end(shop, key):
    await hurry(shop, key, lambda: is_recorded(shop, key))


async def refund_that_begins_as(first, shop, stripe):
    await shop.run("OrderWorkflow", order() | CARD, id="order")
    shop.database.sql("UPDATE accounts SET email = 'ada@example.com'")
    stripe.refunds_begin_as = [first]
    handle = await shop.start("RefundWorkflow", ONE_MUG)
    await eventually(lambda: looks_at(shop, "credit_card#1") or is_recorded(shop, "credit_card#1"))
    return handle


@pytest.mark.slow
@pytest.mark.parametrize("first", ["pending", "requires_action"])
async def test_a_refund_counts_only_once_it_has_succeeded(shop, stripe, postbox, first):
    handle = await refund_that_begins_as(first, shop, stripe)
    assert (shop.database.events("1"), postbox.messages, problems(shop)) == (COMPLETED, [], "")

    stripe.refunds[0]["status"] = "succeeded"
    await to_its_end(shop, "credit_card#1")

    assert ((await handle.result())["status"], stripe.books("pi_0")) == ("refunded", ([1500], [750]))
    assert (shop.database.events("1")[-1], len(postbox.messages)) == ("RefundIssued.v1", 1)


@pytest.mark.slow
async def test_a_refund_that_stays_pending_is_reported_and_never_sent_twice(shop, stripe):
    handle = await refund_that_begins_as("pending", shop, stripe)
    stripe.refunds[0]["pending_reason"] = "insufficient_funds"
    stripe.keys.clear()
    await hurry(shop, "credit_card#1", lambda: problems(shop))
    assert "re_0 as pending (insufficient_funds)" in problems(shop)

    key = shop.database.value(query := "SELECT provider_key FROM stepwell.effects WHERE name = 'credit_card'")
    await asyncio.to_thread(shop.database.sql, "UPDATE stepwell.effects SET deadline = deadline - interval '1 hour'")
    await Operations(shop.client).resolve("test", "retry")
    await hurry(shop, "credit_card#1", lambda: shop.database.value(query) != key)
    stripe.refunds[0]["status"] = "succeeded"
    await to_its_end(shop, "credit_card#1")

    assert ((await handle.result())["status"], stripe.books("pi_0")) == ("refunded", ([1500], [750]))
    assert shop.database.status("test") == "completed"


@pytest.mark.slow
@pytest.mark.parametrize(("end", "word"), [("failed", "done"), ("canceled", "give_up")])
async def test_a_refund_that_fails_needs_a_person(shop, stripe, postbox, end, word):
    handle = await refund_that_begins_as("pending", shop, stripe)
    stripe.refunds[0] |= {"status": end, "failure_reason": "expired_or_canceled_card"}
    await to_its_end(shop, "credit_card#1")
    await eventually(lambda: problems(shop) or shop.database.status("test") == "completed")

    assert f"re_0 as {end} (expired_or_canceled_card). Up to 7.50 is owed" in problems(shop)
    assert (shop.database.status("test"), shop.database.events("1")) == ("needs_attention", COMPLETED)
    await asyncio.to_thread(shop.database.sql, "UPDATE stepwell.effects SET deadline = deadline - interval '1 hour'")
    await Operations(shop.client).resolve("test", word)

    result, rows = await handle.result(), shop.database.sql("SELECT status FROM refunds")
    told = ["by other means" in mail.get_content() for mail in postbox.messages]
    expected = ("refunded", None, [("issued",)], [True]) if word == "done" else ("refused", "given_up", [], [])
    assert ((result["status"], result["reason"], rows, told), len(stripe.refunds)) == (expected, 1)


@pytest.mark.slow
async def test_a_cancel_does_not_free_the_items_of_a_refund_that_is_on_its_way(shop, stripe):
    handle = await refund_that_begins_as("pending", shop, stripe)
    await handle.cancel()
    await hurry(shop, "credit_card#1", lambda: looks_at(shop, "credit_card#1") > 2)
    assert shop.database.sql("SELECT status FROM refunds") == [("reserved",)]

    stripe.refunds[0]["status"] = "succeeded"
    await to_its_end(shop, "credit_card#1")

    assert ((await handle.result())["status"], stripe.books("pi_0")) == ("refunded", ([1500], [750]))


@pytest.mark.slow
async def test_more_than_is_left_is_refused_though_stripe_gives_no_code(shop, stripe):
    await shop.run("OrderWorkflow", order() | CARD, id="order")
    stripe.refund("pi_0", 1000)

    assert (await shop.run("RefundWorkflow", ONE_MUG))["reason"] == "refund_failed"


async def undo_with_a_pending_refund(shop, stripe, *, cents_by_hand=0):
    handle = await shop.start("OrderWorkflow", large_order() | CARD)
    await shop.waiting()
    stripe.refunds_begin_as = ["pending"]
    if cents_by_hand:
        stripe.refund("pi_0", cents_by_hand)
    await handle.signal("reject")
    await eventually(lambda: looks_at(shop, UNDO) or status(shop.database) == "cancelled")
    assert "PaymentRefunded.v1" not in shop.database.events("1")
    return handle


@pytest.mark.slow
@pytest.mark.parametrize("cents_by_hand", [0, 5000, 15000])
async def test_an_undo_waits_until_all_of_the_charge_has_gone_back(shop, stripe, cents_by_hand):
    handle = await undo_with_a_pending_refund(shop, stripe, cents_by_hand=cents_by_hand)
    stripe.refunds[0]["status"] = "succeeded"
    await to_its_end(shop, UNDO)

    assert ((await handle.result())["reason"], sum(stripe.books("pi_0")[1])) == ("rejected", 15000)
    assert shop.database.events("1")[-2:] == ["PaymentRefunded.v1", "OrderCancelled.v1"]


@pytest.mark.slow
@pytest.mark.parametrize("cents_by_hand", [0, 5000])
async def test_an_undo_whose_refund_fails_needs_attention_and_can_be_tried_again(shop, stripe, cents_by_hand):
    handle = await undo_with_a_pending_refund(shop, stripe, cents_by_hand=cents_by_hand)
    stripe.refunds[0]["status"] = "failed"
    await to_its_end(shop, UNDO)

    assert ((await failure_of(handle)).type, status(shop.database)) == ("NeedsAttention", "cancelled")
    assert "undo:charge_card#1 failed: refund_not_delivered" in problems(shop)
    assert "PaymentRefunded.v1" not in shop.database.events("1")

    assert (await Operations(shop.client).recover("test", action="undo")).outcome == "undone"
    assert (sum(stripe.books("pi_0")[1]), shop.database.events("1")[-1]) == (15000, "PaymentRefunded.v1")


@pytest.mark.slow
@pytest.mark.parametrize("sku", ["MUG", "LAMP"])
async def test_a_duplicate_charge_whose_refund_fails_is_paid_back_once_by_a_person(shop, stripe, sku):
    stripe.faults["confirm"] = [Fault(executes=True, held_until=(finish := threading.Event()))]
    stripe.refunds_begin_as = ["pending"]
    handle = await shop.start("OrderWorkflow", order(sku=sku) | CARD)
    await eventually(lambda: "charge_card#1" in shop.database.journal("test"))
    shop.database.sql("UPDATE orders SET status = 'payment_processed'")
    finish.set()
    await eventually(
        lambda: looks_at(shop, "return_duplicate#1") or status(shop.database) in ("completed", "cancelled")
    )
    stripe.refunds[0]["status"] = "failed"
    await to_its_end(shop, "return_duplicate#1")
    await eventually(lambda: problems(shop) or status(shop.database) in ("completed", "cancelled"))
    assert "re_0 as failed. Up to 15.00 is owed" in problems(shop)

    await Operations(shop.client).resolve("test", "done")

    if sku == "MUG":
        assert (await handle.result())["status"] == "completed"
    else:
        assert ((await failure_of(handle)).type, "paid back by hand" in problems(shop)) == ("NeedsAttention", True)
    assert len(stripe.refunds) == 1


@pytest.mark.slow
@pytest.mark.parametrize("succeeds", [True, False])
async def test_an_order_waits_for_a_payment_that_is_processing(shop, stripe, succeeds):
    handle = await shop.start("OrderWorkflow", order() | {"payment_method": stripe.slow})
    await eventually(lambda: looks_at(shop, "charge_card#1"))
    assert shop.database.events("1") == PLACED

    if succeeds:
        stripe.succeed("pi_0")
    else:
        stripe.intents["pi_0"]["status"] = "requires_payment_method"
    await to_its_end(shop, "charge_card#1")

    assert (await handle.result())["reason"] == (None if succeeds else "card_declined")
    assert shop.database.events("1")[:2] == (PAID if succeeds else [*PLACED, "OrderCancelled.v1"])
