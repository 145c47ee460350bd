"""Orders that are paid by card, through the official Stripe client."""

import json
import threading
from dataclasses import replace
from decimal import Decimal

import pytest
from pydantic import ValidationError

from activities.fields import CENT
from activities.stripe_amounts import require_chargeable
from stepwell import Operations, Refused
from stepwell.testing import eventually
from tests.apps.shop import COMPLETED, PLACED, REFUNDED, UNTOUCHED, books, large_order, order, status, stock
from tests.conftest import failure_of
from tests.faults.stripe import Fault, keyed_stripe, local_stripe, settings_for
from tests.guarantees.chain import whole_chain
from workers.main import app, create_app
from workers.settings import Settings

ONE_CHARGE, REFUNDED_ONCE = ([1500], []), ([1500], [1500])


@pytest.fixture
def stripe(request):
    if getattr(request, "param", None) == "localstripe":
        yield local_stripe()
    else:
        with keyed_stripe() as provider:
            yield provider


@pytest.fixture
def stepwell_app(stripe, request):
    return create_app(Settings(**settings_for(stripe, **getattr(request, "param", {}))))


both = pytest.mark.parametrize("stripe", ["keyed", "localstripe"], indirect=True)


def by_card(placed=None, card="pm_card_visa"):
    return (placed or order()) | {"payment_method": card}


def intent_of(database):
    found = database.value(
        "SELECT result FROM stepwell.journal WHERE key = 'reply:open_payment#1' AND outcome = 'committed'"
    )
    return found and json.loads(found)


@pytest.mark.slow
@both
async def test_a_card_is_charged_refunded_or_declined(shop, stripe):
    async def place(placed):
        result = await shop.run("OrderWorkflow", placed, id=placed["order_id"])
        query = "SELECT payment_intent FROM orders WHERE id = %s"
        intent = shop.database.value(query, placed["order_id"])
        return result["reason"], shop.database.events(placed["order_id"]), intent and stripe.books(intent)

    declined = ("card_declined", [*PLACED, "OrderCancelled.v1"], None)
    assert await place(by_card(order("1", customer_id="guest"))) == (None, COMPLETED, ONE_CHARGE)
    assert await place(by_card(order("2", sku="LAMP"))) == ("out_of_stock", REFUNDED, REFUNDED_ONCE)
    assert await place(by_card(order("3"), stripe.declined)) == declined
    assert await place(by_card(order("4"), "pm_unknown")) == declined
    assert await place(by_card(order("5", customer_id="guest", unit_price=0))) == (None, COMPLETED, None)
    assert books(shop.database) == (1000, 96)


@pytest.mark.slow
@both
async def test_every_crash_ends_with_one_charge_or_one_charge_and_one_refund(crash_test, stripe):
    before, expected = stripe.count_charges(), []

    def check(database, outcome):
        events, intent = database.events("1"), intent_of(database)
        was_paid = "PaymentProcessed.v1" in events
        money = ONE_CHARGE if outcome.status == "completed" else REFUNDED_ONCE if was_paid else ([], [])
        assert (stripe.books(intent) if intent else ([], [])) == money
        assert (events.count("PaymentProcessed.v1"), events.count("PaymentRefunded.v1")) == tuple(map(len, money))
        assert whole_chain(database)[-1].checkpoint["channel_values"]["status"] == status(database)
        expected.append(was_paid)

    options = {"setup": stock, "check": check, "environment": settings_for(stripe)}
    if crash_test.ignore_sample or crash_test.only:
        await crash_test(app, "OrderWorkflow", by_card(), **options)
    else:
        undone = "refuse reserve_stock#1, kill after call undo-1:charge_card#1"
        for trial in ["kill before call charge_card#1", "kill after call charge_card#1", undone]:
            await replace(crash_test, only=trial)(app, "OrderWorkflow", by_card(), **options)
    assert stripe.count_charges() - before == sum(expected)


@pytest.mark.slow
@pytest.mark.parametrize("word", ["confirm", "refunds"])
async def test_a_lost_reply_is_asked_for_again_under_the_same_key(shop, stripe, word):
    stripe.faults[word] = [Fault(executes=True)]

    await shop.run("OrderWorkflow", by_card(order(sku="LAMP")))

    assert (stripe.books("pi_0"), stripe.statuses(word)) == (REFUNDED_ONCE, [None, 200])
    assert len({key for name, key, _ in stripe.requests if name == word}) == 1


@pytest.mark.slow
async def test_a_409_means_that_the_attempt_which_timed_out_is_still_running(shop, stripe):
    stripe.faults["confirm"] = [Fault(executes=True, held_until=(finish := threading.Event()))]
    handle = await shop.start("OrderWorkflow", by_card())
    await eventually(lambda: 409 in stripe.statuses("confirm"))
    finish.set()

    assert ((await handle.result())["status"], stripe.books("pi_0")) == ("completed", ONE_CHARGE)


@pytest.mark.slow
async def test_a_charge_that_a_stored_500_hides_is_found_by_a_lookup(shop, stripe):
    stripe.faults["confirm"] = [Fault(500, executes=True)]

    await shop.run("OrderWorkflow", by_card())

    assert (stripe.statuses("confirm"), stripe.books("pi_0")) == ([500, 500], ONE_CHARGE)
    assert shop.database.events("1") == COMPLETED


@pytest.mark.slow
async def test_a_stored_500_keeps_its_key_until_a_person_says_otherwise(shop, stripe):
    stripe.faults["confirm"] = [Fault(500, is_stored=True)]
    handle = await shop.start("OrderWorkflow", by_card())
    await eventually(lambda: shop.database.status("test") == "needs_attention")

    # One request for each attempt: the client's own retries are off.
    sent, attempts = stripe.statuses("confirm"), "SELECT attempts FROM stepwell.effects WHERE name = 'charge_card'"
    assert (set(sent), 5 <= len(sent) <= shop.database.value(attempts)) == ({500}, True)
    assert len({key for name, key, _ in stripe.requests if name == "confirm"}) == 1

    await Operations(shop.client).resolve("test", "retry")
    assert ((await handle.result())["status"], stripe.books("pi_0")) == ("completed", ONE_CHARGE)


@pytest.mark.slow
async def test_a_key_that_is_a_day_old_is_not_sent_again(stepwell_client, stripe):
    database = stepwell_client.database
    stock(database)
    stripe.faults["confirm"] = [Fault(503, executes=True, retry_after=3600)]
    async with stepwell_client.worker():
        handle = await stepwell_client.start("OrderWorkflow", by_card())
        await eventually(lambda: database.value("SELECT sum(failures) FROM stepwell.effects"))
        stripe.keys.clear()
        a_day = ", ".join(f"{one} = {one} - interval '24 hours'" for one in ("key_since", "deadline", "not_before"))
        database.sql(f"UPDATE stepwell.effects SET {a_day}")
        await handle.signal("stepwell_answered", "charge_card#1")
        await handle.result()

    assert (stripe.statuses("confirm"), stripe.books("pi_0")) == ([503], ONE_CHARGE)


@pytest.mark.slow
async def test_a_429_is_tried_again_after_retry_after(shop, stripe):
    stripe.faults["confirm"] = [Fault(429, retry_after=2)]

    await shop.run("OrderWorkflow", by_card())

    waited = (
        "SELECT sent_at - at >= '2 s' FROM stepwell.effects JOIN stepwell.journal USING (key) WHERE key LIKE 'charge%%'"
    )
    assert (stripe.statuses("confirm"), shop.database.value(waited)) == ([429, 200], True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stepwell_app", "says"),
    [({"STRIPE_API_KEY": None}, "Set STRIPE_API_KEY"), ({"STRIPE_API_KEY": "sk_wrong"}, "401: check STRIPE_API_KEY")],
    indirect=["stepwell_app"],
)
async def test_without_usable_settings_it_fails_at_once_and_says_what_to_set(shop, says):
    assert says in (await failure_of(shop.run("OrderWorkflow", by_card()))).message
    assert (books(shop.database), status(shop.database) in (None, "cancelled")) == (UNTOUCHED, True)


@pytest.mark.slow
async def test_a_card_is_not_refunded_for_an_order_that_another_system_has_shipped(shop, stripe):
    handle = await shop.start("OrderWorkflow", by_card(large_order()))
    await shop.waiting()
    shop.database.sql("UPDATE orders SET status = 'shipped'")
    await handle.cancel()

    assert ((await failure_of(handle)).type, stripe.books("pi_0")) == ("NeedsAttention", ([15000], []))


@pytest.mark.slow
async def test_a_card_is_not_charged_for_an_order_that_another_system_has_been_paid_for(shop, stripe):
    shop.database.sql("INSERT INTO orders (id, status) VALUES ('1', 'payment_processed')")

    assert ((await shop.run("OrderWorkflow", by_card()))["status"], stripe.requests) == ("completed", [])


@pytest.mark.slow
async def test_recovery_undoes_an_order_whose_charge_was_refunded_by_hand(shop, stripe):
    handle, operations = await shop.start("OrderWorkflow", by_card(large_order())), Operations(shop.client)
    await shop.waiting()
    await handle.terminate()
    plan = (await operations.recover("test", dry_run=True)).plan
    assert (plan.action, {check.verdict for check in plan.facts.checks}) == ("resume", {"unchecked", "as_recorded"})

    stripe.refund("pi_0", 15000)
    recovery = await operations.recover("test")

    assert (recovery.plan.why, recovery.outcome) == ("charge_card#1 is not as recorded.", "undone")
    assert (stripe.books("pi_0"), books(shop.database)) == (([15000], [15000]), UNTOUCHED)


@pytest.mark.parametrize("setting", [{"SHOP_CURRENCY": "JPY"}, {"SMTP_URL": "smtp://u:p/w@host"}, {"SMTP_URL": "host"}])
def test_a_setting_that_would_go_wrong_is_refused(setting):
    with pytest.raises(ValidationError, match=next(iter(setting))):
        Settings(**setting)


async def test_a_payment_that_stripe_says_is_confirmed_already_is_looked_up(shop, stripe):
    stripe.faults["confirm"] = [Fault(400, executes=True, code="payment_intent_unexpected_state")]

    assert ((await shop.run("OrderWorkflow", by_card()))["status"], stripe.books("pi_0")) == ("completed", ONE_CHARGE)


@pytest.mark.slow
@pytest.mark.parametrize(("sku", "ending"), [("MUG", "completed"), ("LAMP", "cancelled")])
async def test_a_card_is_refunded_if_another_system_was_paid_during_the_charge(shop, stripe, sku, ending):
    stripe.faults["confirm"] = [Fault(executes=True, held_until=(finish := threading.Event()))]
    handle = await shop.start("OrderWorkflow", by_card(order(sku=sku)))
    await eventually(lambda: "charge_card#1" in shop.database.journal("test"))
    shop.database.sql("UPDATE orders SET status = 'payment_processed'")
    finish.set()

    assert ((await handle.result())["status"], stripe.books("pi_0")) == (ending, REFUNDED_ONCE)
    assert not [event for event in shop.database.events("1") if event.startswith("Payment")]


@pytest.mark.slow
async def test_a_bank_is_told_that_the_customer_is_not_there(shop, stripe):
    cards = [stripe.needs_off_session, stripe.needs_its_holder, stripe.spent]

    results = [await shop.run("OrderWorkflow", by_card(order(card), card), id=card) for card in cards]

    assert [result["reason"] for result in results] == [None, "card_declined", "card_declined"]
    assert stripe.charges == ["pi_0"]


@pytest.mark.slow
@both
@pytest.mark.parametrize(("price", "reason"), [("0.49", "amount_too_small"), ("1000000.00", "amount_too_large")])
async def test_an_order_outside_stripes_range_is_cancelled_and_says_why(shop, price, reason):
    placed = by_card(order(quantity=1, unit_price=price))

    for saga_id in ("first", "second"):
        result = await shop.run("OrderWorkflow", placed, id=saga_id)
        assert (result["status"], result["reason"]) == ("cancelled", reason)
    assert (shop.database.events("1"), books(shop.database)) == ([*PLACED, "OrderCancelled.v1"], UNTOUCHED)


@pytest.mark.parametrize(
    ("currency", "least", "most"),
    [
        ("usd", "0.50", "999999.99"),
        ("gbp", "0.30", "999999.99"),
        ("huf", "175", "999999.99"),
        ("inr", "0.50", "9999999.99"),
    ],
)
def test_the_range_is_that_of_the_currency(currency, least, most):
    for edge, beyond, reason in [(least, -CENT, "amount_too_small"), (most, CENT, "amount_too_large")]:
        require_chargeable(Decimal(edge), currency)
        with pytest.raises(Refused, match=reason):
            require_chargeable(Decimal(edge) + beyond, currency)


@pytest.mark.slow
async def test_an_amount_that_only_stripe_finds_out_of_range_is_refused(shop, stripe):
    stripe.least_cents = 60  # as for an account that is paid out in another currency
    stripe.faults["confirm"] = [Fault(400, code="amount_too_large", is_stored=True)]

    results = [
        await shop.run("OrderWorkflow", by_card(order(p, quantity=1, unit_price=p)), id=p) for p in ("0.55", "9")
    ]

    assert [result["reason"] for result in results] == ["amount_too_small", "amount_too_large"]


@pytest.mark.slow
async def test_a_key_that_another_version_has_used_is_not_taken_for_a_failure(shop, stripe):
    class KeysOfAnotherVersion(dict):
        def get(self, key, default):
            if not stripe.intents:
                return default
            if not stripe.charges:
                stripe.succeed("pi_0")
            return "other parameters", None

    stripe.keys = KeysOfAnotherVersion()

    assert ((await shop.run("OrderWorkflow", by_card()))["status"], stripe.books("pi_0")) == ("completed", ONE_CHARGE)
