"""An order's query `status`."""

import pytest

from stepwell.testing import eventually
from tests.apps.shop import large_order, order
from tests.conftest import failure_of


@pytest.fixture(params=["with watched channels", "as the release replies"])
def replies(request, monkeypatch):
    if request.param == "as the release replies":
        monkeypatch.setattr("stepwell.execution.receipts.select_channels", lambda _state, _watch: ({}, []))


async def status_of(handle):
    return (await handle.query("status"))["status"]


async def wait_for_approval(handle):
    async def is_waiting():
        return (await handle.query("status"))["waiting_for"]

    await eventually(is_waiting)


@pytest.mark.slow
@pytest.mark.usefixtures("replies")
async def test_it_answers_for_orders_that_wait_complete_or_are_cancelled(shop):
    large = await shop.start("OrderWorkflow", large_order(), id="large")
    await wait_for_approval(large)
    assert await status_of(large) == "inventory_reserved"
    await large.cancel()
    await failure_of(large)
    assert await status_of(large) == "cancelled"

    # The saga of this workflow completes, though its order is cancelled.
    again = await shop.start("OrderWorkflow", large_order(), id="again")
    await again.result()
    assert await status_of(again) == "cancelled"

    small = await shop.start("OrderWorkflow", order() | {"order_id": "2"}, id="small")
    await small.result()
    assert await status_of(small) == "completed"


@pytest.mark.slow
async def test_it_answers_between_two_steps(shop):
    # The next step is retried for as long as its table is missing.
    shop.database.sql("ALTER TABLE inventory RENAME TO inventory_away")
    handle = await shop.start("OrderWorkflow", order())

    async def is_paid():
        return await status_of(handle) == "payment_processed"

    await eventually(is_paid)
    shop.database.sql("ALTER TABLE inventory_away RENAME TO inventory")
    assert (await handle.result())["status"] == await status_of(handle) == "completed"
