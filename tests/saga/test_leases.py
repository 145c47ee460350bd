"""One saga at a time holds a lease, and one whose lease has run out commits nothing under it."""

import asyncio

import pytest

from stepwell.testing import eventually
from tests.apps.ledger import gate, lines
from tests.conftest import failure_of
from tests.faults.temporal import has_event, paused, reset, reset_points, retrying, worker_of


def held(database):
    return database.sql("SELECT name, saga_id FROM stepwell.leases WHERE expires_at > clock_timestamp()")


def run_out(database):
    database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp()")


@pytest.mark.slow
async def test_sagas_on_two_workers_take_turns(stage):
    async with worker_of(stage):
        await asyncio.gather(
            *(stage.run("Play", [f"lease room 60 - slow_{n} slow_{n}"], id=f"saga-{n}") for n in range(6))
        )

    written = lines(stage.database)
    assert (written[::2], len(set(written)), held(stage.database)) == (written[1::2], 6, [])


@pytest.mark.slow
async def test_it_is_renewed_while_held_and_others_time_out(stage):
    holder = await stage.start("Play", ["lease room 6 - pause add_a"])
    await paused(holder)

    refusal = await failure_of(stage.run("Play", ["lease room 6 7 add_b"], id="other"))
    await holder.signal("go")

    assert refusal.message == "lease_unavailable: room is held by test"
    assert (await holder.result(), lines(stage.database)) == ([[None, "A"]], ["+a"])


@pytest.mark.parametrize("move", ["add_b", "pay_b"])
async def test_a_holder_whose_lease_has_run_out_is_refused_and_does_not_release_the_next_holders(stage, world, move):
    first = await stage.start("Play", [f"lease room 600 - add_a pause {move}"])
    await paused(first)
    run_out(stage.database)
    await paused(await stage.start("Play", ["lease room 600 - pause"], id="next"))
    await first.signal("go")

    assert (await failure_of(first)).message.startswith("lease_expired: the lease room ran out")
    assert (lines(stage.database), world.log, held(stage.database)) == (["+a", "-a"], [], [("room", "next")])


async def test_a_step_that_outlasts_its_lease_is_rolled_back(stage):
    with gate(stage.database, "+a") as is_held:
        handle = await stage.start("Play", ["lease room 600 - slow_a"])
        await eventually(is_held)
        run_out(stage.database)

    assert (await failure_of(handle)).message.startswith("lease_expired")
    assert lines(stage.database) == []


async def test_a_later_run_does_not_take_a_lease_anew_in_the_middle_of_its_block(stage):
    handle = await stage.start("Play", ["lease room 600 - add_a pause add_b"])
    await paused(handle)
    run_out(stage.database)
    again = await reset(stage, "test", (await reset_points(handle))[0])
    await again.signal("go")

    assert (await failure_of(again)).message.startswith("lease_expired")


async def test_a_cancel_releases_it_and_ends_a_wait_for_it(stage):
    holder = await stage.start("Play", ["lease room 600 - pause"])
    await paused(holder)
    waiter = await stage.start("Play", ["lease room 600 - add_a"], id="waiter")
    await has_event(waiter, "TIMER_STARTED")

    for handle, left in [(waiter, [("room", "test")]), (holder, [])]:
        await handle.cancel()
        await failure_of(handle)
        assert held(stage.database) == left


async def test_it_is_kept_across_replays(empty_stage):
    async with empty_stage.worker(max_cached_workflows=0):
        result = await empty_stage.run("Play", ["lease room 60 - slow_a slow_b", "lease room 60 - add_c"])

    assert result == [["A", "B"], ["C"]]


async def test_a_saga_does_not_wait_for_itself(stage):
    assert "would wait for itself" in (await failure_of(stage.run("Play", ["lease room 9 - lease_room_9_-"]))).message


async def test_one_branchs_lease_is_no_condition_on_anothers_steps(stage):
    handle = await stage.start("Play", ["lease room 600 - pause"])
    await paused(handle)
    run_out(stage.database)
    await handle.signal("interject", "add a")

    await eventually(lambda: lines(stage.database) == ["+a"])


async def test_an_exception_that_is_caught_outside_releases_it(stage):
    await paused(await stage.start("Play", ["catch lease room 600 - add_a bug", "pause"]))

    await eventually(lambda: lines(stage.database) == ["+a"] and not held(stage.database))


async def test_an_effect_is_not_even_reserved_under_a_lease_that_has_run_out(stage, world):
    handle = await stage.start("Play", ["lease room 600 - pause pay_a"])
    await paused(handle)
    run_out(stage.database)
    await handle.signal("go")
    await failure_of(handle)

    assert "pay#1 refused" in stage.database.journal("test")


async def test_past_the_point_of_no_return_it_waits_for_its_turn_again(stage):
    first = await stage.start("Play", ["lease room 600 - seal pause add_a"])
    await paused(first)
    run_out(stage.database)
    await paused(second := await stage.start("Play", ["lease room 600 - pause add_b"], id="next"))
    await first.signal("go")
    assert "next has it now" in await retrying(first)
    await second.signal("go")
    await first.result()

    assert (lines(stage.database), held(stage.database)) == (["sealed", "+b", "+a"], [])
