"""After a reset or a restart, a saga never goes forward on a payment that was since refunded."""

from contextlib import suppress

import pytest
from temporalio.client import WorkflowFailureError
from temporalio.service import RPCError

from stepwell.testing import eventually
from tests.apps.shop import COMPLETED, RELEASED, UNTOUCHED, books, large_order, status, stock
from tests.conftest import failure_of
from tests.faults.temporal import has_event, reset, reset_points
from workers.main import app


@pytest.fixture
def stepwell_app():
    return app


@pytest.fixture(params=["fast path", "every step regular"])
async def shop(request, stepwell_client, monkeypatch):
    """With regular activities there is a point to reset to between any two commits."""
    if request.param == "every step regular":
        monkeypatch.setattr("stepwell.saga.dispatch._LOCAL_BYTES", 0)
    stock(stepwell_client.database)
    async with stepwell_client.worker():
        yield stepwell_client


async def waiting_order(shop):
    handle = await shop.start("OrderWorkflow", large_order())
    await has_event(handle, "TIMER_STARTED")
    return shop.client.get_workflow_handle("test", run_id=handle.first_execution_run_id)


async def each_reset(shop, first):
    """Resets the first run to each of its points, with and without its signals."""
    for event_id in await reset_points(first):
        for reapply in (True, False):
            yield await reset(shop, "test", event_id, run_id=first.run_id, reapply=reapply)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "result", "expected"),
    [("approve", None, ((850, 80), COMPLETED)), ("reject", "rejected", (UNTOUCHED, RELEASED))],
    ids=["completed", "undone"],
)
async def test_a_finished_order_reset_to_any_point_ends_as_it_did(shop, signal, result, expected):
    first = await waiting_order(shop)
    await first.signal(signal)
    await first.result()
    journal = shop.database.journal("test")

    async for again in each_reset(shop, first):
        assert (await again.result())["reason"] == result
        assert (books(shop.database), shop.database.events("1")) == expected
    assert shop.database.journal("test") == journal


@pytest.mark.slow
async def test_a_waiting_order_reset_to_any_point_waits_again_and_is_charged_once(shop):
    first = await waiting_order(shop)
    approval = await shop.waiting()

    async for again in each_reset(shop, first):

        async def is_waiting(again=again):
            return (await again.query("status"))["waiting_for"]

        assert await eventually(is_waiting) == {approval["shipment"]: "shipment"}
        assert books(shop.database) == (850, 80)
    await again.signal("approve")

    assert (await again.result())["status"] == "completed"
    assert (books(shop.database), shop.database.events("1")) == ((850, 80), COMPLETED)


@pytest.mark.slow
async def test_a_cancelled_order_reset_to_any_point_and_approved_does_not_ship(shop):
    first = await waiting_order(shop)
    await first.cancel()
    await failure_of(first)

    async for again in each_reset(shop, first):
        with suppress(RPCError):  # it may have ended already
            await again.signal("approve")
        with pytest.raises(WorkflowFailureError):
            await again.result()
        assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)
    assert status(shop.database) == "cancelled"


async def test_an_undone_order_started_again_and_approved_does_not_ship(shop):
    first = await waiting_order(shop)
    await first.cancel()
    await failure_of(first)

    failure = await failure_of(shop.run("OrderWorkflow", large_order(), start_signal="approve"))

    assert "test was cancelled and undone" in failure.message
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)
