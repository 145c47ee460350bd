"""Orders across real promotions of an asynchronous replica, each of which loses commits."""

import asyncio
import random
from collections import Counter
from functools import partial

import pytest
from temporalio.client import Client

from stepwell import Operations
from stepwell.testing import Harness, eventually
from stepwell.testing.servers import new_namespace
from tests.faults.replication import ReplicatedPostgres
from tests.faults.stripe import keyed_stripe, settings_for
from tests.soak.traffic import all_are_listed, audit, follow_runbook, open_shop, outcome_of, place, plan
from workers.main import create_app
from workers.settings import Settings

ORDERS, IN_FLIGHT, PROMOTIONS = 500, 12, 3
COMMITS = "SELECT count(*) FROM stepwell.journal"


def planned_orders():
    rng = random.Random(14)
    orders = [plan(number, rng) for number in range(ORDERS)]
    for planned in orders:
        if planned.expected != "insufficient_funds" and planned.total >= 1 and rng.random() < 0.3:
            planned.order["payment_method"] = f"pm_card_{planned.order['order_id']}"
    return orders


def card_problems(stripe, orders):
    charges, kept = Counter(), Counter()
    for intent_id, intent in stripe.intents.items():
        charged, refunded = stripe.books(intent_id)
        charges[intent["card"]] += len(charged)
        kept[intent["card"]] += sum(charged) - sum(refunded)
    for planned in orders:
        if card := planned.order.get("payment_method"):
            owed = planned.total * 100 if planned.expected == "completed" else 0
            if charges[card] > 1 or kept[card] != owed:
                yield f"{planned.id} owes {owed}: it was charged {charges[card]} times, and {kept[card]} was kept"


@pytest.mark.slow
@pytest.mark.timeout(600)
async def test_the_books_are_exact_after_three_promotions_and_the_runbook(stepwell_temporal):
    orders, window, finished, lost = planned_orders(), asyncio.Semaphore(IN_FLIGHT), [], []
    async with ReplicatedPostgres() as postgres:
        with keyed_stripe() as stripe:
            app = create_app(Settings(**settings_for(stripe)))
            database = postgres.create_database("shop", app)
            open_shop(database)
            namespace = await new_namespace(stepwell_temporal)
            plugins = [app.plugin(postgres.url("shop"))]
            client = await Client.connect(stepwell_temporal, namespace=namespace, plugins=plugins)

            async def one(planned):
                async with window:
                    finished.append(await place(client, planned))

            async def fail_over(*, demote):
                start = len(finished)
                await eventually(lambda: len(finished) > start + IN_FLIGHT, within=120)
                await postgres.stop_replication()
                kept, done = database.value(COMMITS), len(finished)
                # Long enough for some orders to be lost whole, and others in part.
                await eventually(lambda: len(finished) > done + IN_FLIGHT, within=120)
                lost.append(database.value(COMMITS) - kept)
                await postgres.promote(demote=demote)

            async with Harness(app, database, client).worker():
                recovered = set()
                for number in range(PROMOTIONS):
                    async with asyncio.TaskGroup() as wave:
                        for planned in orders[number::PROMOTIONS]:
                            wave.create_task(one(planned))
                        wave.create_task(fail_over(demote=number == 1))
                    await postgres.rebuild_standby()
                    # The first loss is left as it is, so that the second comes on top of it.
                    recovered |= await follow_runbook(client, orders) if number else set()
                await eventually(partial(all_are_listed, client, orders), within=120)
                recovered |= await follow_runbook(client, orders)
                outcomes = [await outcome_of(client, planned) for planned in orders]

                assert audit(database, orders, outcomes, None, recovered) == []
                assert list(card_problems(stripe, orders)) == []
                operations = Operations(client)
                assert (await operations.reconcile("shop")).ahead == 0
                assert await operations.needing_attention() == []

    by_card = {planned.id for planned in orders if "payment_method" in planned.order}
    print(f"\ncommits lost: {lost}; sagas recovered: {len(recovered)}, of which by card: {len(recovered & by_card)}")
    assert min(lost) > 0
    assert recovered & by_card
