"""What a later run of a workflow gets of a lease, and what becomes of the holds and places of an earlier one."""

import asyncio
import random

import pytest

from stepwell import Operations
from stepwell.testing import eventually
from stepwell.timing import retry
from tests.apps import leasing
from tests.apps.leasing import holders, holding, queued, waiters
from tests.apps.ledger import lines
from tests.conftest import failure_of
from tests.faults.temporal import has_event, paused, reset, reset_points

HOLD = ["lease room 600 - pause"]


@pytest.fixture
def stepwell_app():
    return leasing.app


@pytest.fixture(autouse=True)
def only_signals(monkeypatch):
    """No waiter checks the queue within a test, so none finds out by itself that a holder has gone."""
    monkeypatch.setattr(retry, "LEASE_CHECK", retry.Backoff(300, 300))


async def run_again(stage, handle, how="resume"):
    if how == "reset":
        return await reset(stage, handle.id, (await reset_points(handle))[0], reapply=False)
    await handle.terminate()
    recovery = await Operations(stage.client).recover(handle.id, "resume")
    assert recovery.outcome == "resumed", recovery.detail
    return stage.client.get_workflow_handle(handle.id)


async def finish(handle):
    await handle.signal("go")
    return await asyncio.wait_for(handle.result(), 30)


async def gone_another_way(stage, wait):
    """Start a saga whose wait for the lease ends without it, and then free the lease."""
    holder = await holding(stage, "holder", HOLD)
    handle = await stage.start("Play", ["add first", wait, "add instead key", "pause"])
    await paused(handle)
    await finish(holder)
    return handle


@pytest.mark.parametrize("how", ["resume", "reset"])
@pytest.mark.parametrize("timeout", ["0", "0.2"])
async def test_a_later_run_is_refused_a_lease_that_timed_out(stage, how, timeout):
    handle = await gone_another_way(stage, f"try lease room 600 {timeout} add_never")

    assert (await finish(await run_again(stage, handle, how)))[1] == "lease_unavailable"
    assert lines(stage.database) == ["+first", "+instead"]


async def test_a_later_run_does_not_get_a_lease_that_the_workflow_gave_up_on(stage):
    handle = await gone_another_way(stage, "try within 0.5 lease room 600 - add_never")

    assert (await finish(await run_again(stage, handle)))[1] == "GivenUp"
    assert lines(stage.database) == ["+first", "+instead"]


async def test_a_timeout_is_in_the_journal_and_keeps_older_workers_away(stage):
    await holding(stage, "holder", HOLD)

    assert await stage.run("Play", ["try lease room 600 0 add_never", "last a"]) == ["lease_unavailable", "A"]
    assert stage.database.journal("test")[0] == "lease:#1:room refused"
    assert stage.database.sql("SELECT status, format FROM stepwell.sagas WHERE id = 'test'") == [("completed", 2)]


async def test_a_later_run_renews_a_hold_as_it_enters_the_block(stage):
    handle = await holding(stage, "test", HOLD)
    stage.database.sql("UPDATE stepwell.leases SET expires_at = now() + interval '1 min'")
    await paused(await run_again(stage, handle))

    assert stage.database.value("SELECT expires_at > now() + interval '5 min' FROM stepwell.leases")


async def test_a_later_run_without_the_lease_is_warned_and_sends_no_effect(stage, world, caplog):
    handle = await stage.start("Play", ["lease room 600 - pay_a pause pay_b"])
    await paused(handle)
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp()")
    await holding(stage, "other", HOLD)
    again = await run_again(stage, handle)
    await again.signal("go")

    assert (await failure_of(again)).message.startswith("lease_expired")
    assert "pay#2 refused" in stage.database.journal("test")
    assert "An earlier run had the lease room" in caplog.text


@pytest.mark.parametrize("move", [HOLD[0], {"final s": HOLD}], ids=["bare", "in a scope"])
async def test_a_resume_ends_a_handlers_hold_and_wakes_the_next_waiter(stage, move):
    handle = await holding(stage, "test", ["lease desk 600 - ask_never"])
    await handle.signal("interject", move)
    await paused(handle)
    waiter = await queued(stage, "waiter", ["lease room 600 - add_a"])
    await run_again(stage, handle)

    assert await asyncio.wait_for(waiter.result(), 10) == [["A"]]
    assert stage.database.sql("SELECT name, saga_id FROM stepwell.leases") == [("desk", "test")]


async def test_a_resume_ends_a_handlers_place_and_keeps_the_run_methods(stage):
    await holding(stage, "holder", HOLD)
    handle = await queued(stage, "test", ["add a", *HOLD])
    await handle.signal("interject", HOLD[0])
    await eventually(lambda: waiters(stage.database) == ["test", "test"])
    await run_again(stage, handle)

    assert stage.database.sql("SELECT key FROM stepwell.lease_waiters") == [("lease:#1:room",)]


async def test_a_handlers_hold_outlasts_a_resume_while_its_effect_is_in_flight(stage, world):
    reply = asyncio.Event()
    world.scripts["pay p"] = [reply.wait]
    handle = await stage.start("Play", ["add a", "pause"])
    await paused(handle)
    await handle.signal("interject", "lease room 6000 - pay_p")
    await eventually(lambda: world.requests)
    await run_again(stage, handle)
    ends_with_attempt = stage.database.value("SELECT expires_at = deadline FROM stepwell.leases, stepwell.effects")
    reply.set()

    assert ends_with_attempt


async def test_the_holds_and_places_in_a_scope_end_with_it(stage):
    await holding(stage, "holder", ["lease door 600 - pause"])
    handle = await holding(stage, "test", ["lease desk 600 - pause"])
    await paused(handle)
    await handle.signal("interject", {"scope outer": [{"scope inner": [[HOLD[0], "lease door 600 -"]]}]})
    await eventually(lambda: holders(stage.database).count("test") == 2 and waiters(stage.database))
    await run_again(stage, handle, "reset")
    await eventually(lambda: "outer/scope:undone" in stage.database.journal("test"))

    assert stage.database.sql("SELECT name FROM stepwell.leases ORDER BY name") == [("desk",), ("door",)]
    assert waiters(stage.database) == []


@pytest.mark.parametrize("status", ["undone", "completed"])
async def test_the_holds_and_places_of_a_saga_end_with_it(stage, status):
    await holding(stage, "holder", ["lease door 600 - pause"])
    script = ["add a", {"unless-cued": [[HOLD[0], "lease door 600 -"]]}]
    handle = await queued(stage, "test", script)
    await paused(handle)
    await handle.terminate()
    if status == "undone":
        await Operations(stage.client).recover("test", "undo")
    else:
        await (await stage.start("Play", script, start_signal="go")).result()

    assert (stage.database.status("test"), holders(stage.database), waiters(stage.database)) == (status, ["holder"], [])


def padding(size):
    """Return a move that does nothing, and makes the input larger."""
    return {"catch": [random.Random(0).randbytes(size // 2).hex()]}


@pytest.mark.parametrize("size", [2, pytest.param(600_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("first", ["try lease room 600 0", "background lease room 600 -"])
async def test_the_input_is_kept_although_the_first_call_did_not_get_its_lease(stage, first, size):
    await holding(stage, "holder", HOLD)
    handle = await stage.start("Play", [first, "pause", "add a", "add b", "pause", padding(size)])
    if first.startswith("background"):
        await has_event(handle, "TIMER_STARTED")
    await handle.signal("go")
    await eventually(lambda: lines(stage.database) == ["+a", "+b"])

    await paused(await run_again(stage, handle))


async def test_the_input_is_kept_when_a_call_beside_the_first_is_the_only_one_to_commit(stage):
    await holding(stage, "holder", HOLD)
    handle = await stage.start("Play", [[HOLD[0], {"": ["add a", "pause"]}]])
    await paused(handle)

    await paused(await run_again(stage, handle))
