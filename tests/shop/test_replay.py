"""Histories that were recorded earlier must replay, or a deploy would break the workflows that are running.

Never record over one. To add one, name it in `SCENES` and run the tests with RECORD_HISTORIES=1.
"""

import json
import os
import re
from pathlib import Path

import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from activities.inventory import reserve_stock
from activities.models import Order, OrderState
from stepwell import Saga
from stepwell.testing import eventually
from tests.apps.shop import large_order, order
from tests.apps.shop_subscriptions import PRO, set_balance, subscription
from tests.conftest import failure_of
from tests.faults.stripe import keyed_stripe, settings_for
from tests.shop.scripted import attending, play, settings_with
from workers.main import app, create_app
from workers.settings import Settings

HISTORIES = Path(__file__).parent / "histories"


async def _timer_started(handle):
    return any(e.HasField("timer_started_event_attributes") for e in (await handle.fetch_history()).events)


async def waits(_shop, handle):
    await eventually(lambda: _timer_started(handle))


async def ends(_shop, handle):
    await handle.result()


async def fails(_shop, handle):
    await failure_of(handle)


def after_waiting(act, then=ends):
    async def scene(shop, handle):
        await waits(shop, handle)
        await act(handle)
        await then(shop, handle)

    return scene


async def with_a_relay(shop, handle):
    async with shop.relay():
        await handle.result()


async def attended(shop, handle):
    async with shop.relay():
        await attending(None)(shop, handle)


async def waits_with_a_relay(shop, handle):
    async with shop.relay():
        await shop.waiting(handle.id)
        await waits(shop, handle)


async def declined_changed_and_paid(shop, handle):
    await waits(shop, handle)
    await handle.execute_update("change_plan", PRO)
    set_balance(shop.database, 5000)
    await eventually(lambda: shop.database.value("SELECT periods_paid FROM subscriptions"))
    await handle.execute_update("change_plan", PRO | {"price": 40})
    await handle.result()


DEAR_SUBSCRIPTION = subscription(price=2000, every="6 seconds", periods=2, retry_every="2 seconds")
TRANSFER = {"reference": "r", "from_account": "ada", "to_account": "poor", "amount": "5"}
CARD = {"payment_method": "pm_card_visa"}
REFUND = {"order_id": "1", "customer_id": "ada", "items": [{"sku": "MUG", "quantity": 1}]}
MESSAGE = {"order_id": "1", "customer_id": "ada", "message": "One mug came broken."}
MEETING = {"request": "This is Ada. Set up an hour next week with grace@example.com, about mugs."}
SCENES = {
    "order-completed": ("OrderWorkflow", order(), ends),
    "order-out-of-stock": ("OrderWorkflow", order(sku="LAMP"), ends),
    "order-invalid": ("OrderWorkflow", order(quantity=0), fails),
    "order-waiting": ("OrderWorkflow", large_order(), waits),
    "order-approved": ("OrderWorkflow", large_order(), after_waiting(lambda h: h.signal("approve", {"by": "ops"}))),
    "order-rejected": (
        "OrderWorkflow",
        large_order(),
        after_waiting(lambda h: h.execute_update("decide", {"approved": False})),
    ),
    "order-cancelled": ("OrderWorkflow", large_order(), after_waiting(lambda h: h.cancel(), then=fails)),
    "order-expired": ("OrderWorkflow", large_order(), ends),
    "order-by-card-undone": ("OrderWorkflow", order(sku="LAMP") | CARD, ends),
    "refund-to-card": ("RefundWorkflow", REFUND, ends),
    "refund-by-message-unapproved": ("RefundWorkflow", MESSAGE, ends),
    "refund-by-message-approved": ("RefundWorkflow", MESSAGE, attended),
    "meeting-approved-whole": ("MeetingWorkflow", MEETING, attended),
    "meeting-booked": ("MeetingWorkflow", MEETING, attended),
    "meeting-waiting": ("MeetingWorkflow", MEETING, waits_with_a_relay),
    "transfer-completed": ("TransferWorkflow", TRANSFER, with_a_relay),
    "transfer-waiting": ("TransferWorkflow", TRANSFER, waits),
    "transfer-timed-out": ("TransferWorkflow", TRANSFER | {"timeout_seconds": 1}, ends),
    "balance-applied": ("BalanceWorkflow", {"account_id": "ada", "amount": "5"}, ends),
    "subscription-continued": ("SubscriptionWorkflow", DEAR_SUBSCRIPTION, declined_changed_and_paid),
}
MISSING = [name for name in SCENES if not (HISTORIES / f"{name}.json").exists()]

if os.environ.get("RECORD_HISTORIES"):

    @pytest.fixture
    def stepwell_app(name, postbox, provider):
        provider.script = play
        with keyed_stripe() as stripe:
            timeout = "1s" if name == "order-expired" else "3 days"
            yield create_app(Settings(**settings_for(stripe, SHOP_APPROVAL_TIMEOUT=timeout) | settings_with(postbox)))

    @pytest.mark.parametrize("name", MISSING)
    async def test_record(shop, name):
        workflow_type, argument, scene = SCENES[name]
        if workflow_type == "RefundWorkflow":
            shop.database.sql("UPDATE accounts SET email = 'ada@example.com'")
            await shop.run("OrderWorkflow", order() | CARD, id="order")
        handle = await shop.start(workflow_type, argument, id=name)
        await scene(shop, handle)
        first_run = shop.client.get_workflow_handle(name, run_id=handle.first_execution_run_id)
        # Without the recording machine's name and paths.
        text = re.sub(
            r'"(identity|stackTrace)": "(\\.|[^"\\])*"', r'"\1": ""', (await first_run.fetch_history()).to_json()
        )
        text = re.sub(r'"name": "\d+@[^"]*"', '"name": "sticky"', text)
        (HISTORIES / f"{name}.json").write_text(json.dumps(json.loads(text), separators=(",", ":")) + "\n")


async def replay(name, workflows):
    history = WorkflowHistory.from_json(name, (HISTORIES / f"{name}.json").read_text())
    await Replayer(workflows=workflows, plugins=[app.plugin("postgresql://unused")]).replay_workflow(history)


@pytest.mark.parametrize("scene", SCENES)
async def test_a_recorded_history_replays(scene):
    await replay(scene, app.workflows)


@workflow.defn(name="OrderWorkflow", sandboxed=False)
class ReorderedOrderWorkflow:
    @workflow.run
    async def run(self, order: Order) -> None:
        async with Saga(order, state=OrderState) as saga:
            await saga.run(reserve_stock, order.order_id, order.units)


async def test_a_change_that_would_break_running_orders_is_caught():
    with pytest.raises(RuntimeError, match="history has place_order#1 where this code runs reserve_stock#1"):
        await replay("order-waiting", [ReorderedOrderWorkflow])
