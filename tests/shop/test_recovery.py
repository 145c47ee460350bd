"""An order that is terminated at each of its stages."""

import signal

import pytest

from stepwell import Operations
from stepwell.testing import eventually
from tests.apps.shop import COMPLETED, PLACED, REFUNDED, RELEASED, UNTOUCHED, books, large_order, status, stock
from tests.conftest import command, servers_of
from tests.guarantees.chain import whole_chain

STAGES = {
    "place_order#1": [*PLACED, "OrderCancelled.v1"],
    "charge#1": REFUNDED,
    "reserve_stock#1": RELEASED,
    "approval:shipment#1": RELEASED,
    "ship#1": None,
}


async def terminate_after(shop, spawn, stage):
    """The worker dies just after the stage commits, so Temporal never receives the reply."""
    stock(shop.database)
    handle = await shop.start("OrderWorkflow", large_order(), start_signal="approve")
    worker = spawn(shop, signal_at=f"after {stage}")
    await eventually(lambda: worker.exit_code == -signal.SIGKILL)
    await handle.terminate()


async def strand(shop, spawn, stage):
    await terminate_after(shop, spawn, stage)
    assert [saga.id for saga in await Operations(shop.client).needing_attention()] == ["test"]


async def resumed_to_its_end(shop):
    handle = shop.client.get_workflow_handle("test")
    if not any(key.startswith("decision") for key in shop.database.journal("test")):
        await handle.signal("approve")  # the first one went with the terminated run
    assert (await handle.result())["status"] == "completed"
    assert (books(shop.database), shop.database.events("1")) == ((850, 80), COMPLETED)


@pytest.mark.slow
@pytest.mark.parametrize("action", ["undo", "resume"])
@pytest.mark.parametrize("stage", STAGES)
async def test_recovery_leaves_the_books_right(stepwell_client, spawn, stage, action):
    shop, operations = stepwell_client, Operations(stepwell_client.client)
    await strand(shop, spawn, stage)

    async with shop.worker():
        recovery = await operations.recover("test", action)
        if action == "undo" and STAGES[stage]:
            assert (recovery.outcome, status(shop.database)) == ("undone", "cancelled")
            assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, STAGES[stage])
        else:
            if action == "undo":
                assert "past its point of no return, ship#1" in recovery.detail
                await operations.recover("test")
            await resumed_to_its_end(shop)

    assert await operations.needing_attention() == []
    whole_chain(shop.database)


@pytest.mark.slow
@pytest.mark.parametrize("action", ["undo", "resume"])
async def test_the_last_stage_completes_the_saga_and_leaves_nothing_to_recover(stepwell_client, spawn, action):
    shop, operations = stepwell_client, Operations(stepwell_client.client)
    await terminate_after(shop, spawn, "complete_order#1")

    assert await operations.needing_attention() == []
    async with shop.worker():
        recovery = await operations.recover("test", action)
    assert (recovery.outcome, "test is completed" in recovery.detail) == ("handed_over", True)
    assert (shop.database.status("test"), status(shop.database)) == ("completed", "completed")
    assert (books(shop.database), shop.database.events("1")) == ((850, 80), COMPLETED)
    whole_chain(shop.database)


@pytest.mark.slow
async def test_from_the_command_line(stepwell_client, spawn):
    shop = stepwell_client
    await strand(shop, spawn, "ship#1")

    async def stepwell(*words):
        return await command("stepwell", *words, **servers_of(shop))

    assert "Its workflow was terminated" in (await stepwell("list", "--needs-attention")).stdout
    async with shop.worker():
        refused = await stepwell("recover", "test", "--undo", "--yes")
        assert (refused.returncode, "past its point of no return" in refused.stdout) == (1, True)
        assert (await stepwell("recover", "test", "--resume", "--yes")).returncode == 0
        await resumed_to_its_end(shop)
