"""A lease with a limit has that many holders at most, whatever happens to the workers."""

import asyncio
from datetime import timedelta

import pytest

from stepwell.testing import eventually
from tests.apps import leasing
from tests.apps.leasing import holders, holding, queued, waiters
from tests.apps.ledger import lines
from tests.conftest import failure_of
from tests.faults.temporal import events_of, paused


@pytest.fixture
def stepwell_app():
    return leasing.app


def share(limit):
    return [f"share api {limit} pause"]


def most_at_once(written):
    inside, most = 0, 0
    for line in written:
        inside += 1 if line.startswith("+in") else -1
        most = max(most, inside)
    return most


async def test_as_many_as_the_limit_hold_it_and_the_next_waits(stage):
    handles = [await holding(stage, name, share(3)) for name in "abc"]
    await queued(stage, "d", share(3))
    refusal = await failure_of(stage.run("Play", ["lease api 600 0 add_x"]))
    assert refusal.message == "lease_unavailable: api is held by a, b, c"

    await handles[1].signal("go")

    await eventually(lambda: holders(stage.database) == ["a", "c", "d"])


async def test_each_holders_own_limit_is_kept_when_they_differ(stage):
    first, second = [await holding(stage, name, share(3)) for name in "ab"]
    strict = await queued(stage, "strict", share(1))
    await queued(stage, "loose", share(3))

    await first.signal("go")
    await first.result()
    assert (holders(stage.database), waiters(stage.database)) == (["b"], ["strict", "loose"])
    await second.signal("go")
    await paused(strict)
    await queued(stage, "late", share(3))
    assert holders(stage.database) == ["strict"]
    await strict.signal("go")

    await eventually(lambda: holders(stage.database) == ["late", "loose"])


@pytest.mark.parametrize("limit", ["0", "-1", "1.5", "true", "null", '"3"', "10001"])
async def test_a_bad_limit_fails_the_workflow(stage, limit):
    failure = await failure_of(stage.run("Play", share(limit)))

    assert "The limit of the lease api must be a whole number from 1 to 10,000" in failure.message


async def test_a_lease_with_a_limit_cannot_be_nested_either(stage):
    assert "would wait for itself" in (await failure_of(stage.run("Play", ["share api 3 share_api_3"]))).message


async def test_each_branch_of_one_saga_is_a_holder(stage):
    await stage.run("Play", [[f"share api 2 add_in{n}_in{n} add_out{n}_out{n}" for n in range(8)]])

    assert (len(lines(stage.database)), most_at_once(lines(stage.database))) == (16, 2)


async def test_a_handler_waits_for_the_hold_of_its_own_saga(stage):
    handle = await holding(stage, "test", ["share api 1 pause add_a", "pause"])
    await handle.signal("interject", "share api 1 add_b")
    await eventually(lambda: waiters(stage.database))
    await handle.signal("go")

    await eventually(lambda: lines(stage.database) == ["+a", "+b"])


async def test_a_further_holder_whose_lease_has_run_out_is_refused(stage):
    await holding(stage, "a", share(2))
    second = await holding(stage, "b", ["share api 2 pause add_b"])
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp() WHERE saga_id = 'b'")
    await second.signal("go")

    assert (await failure_of(second)).message.startswith("lease_expired: the lease api ran out")


@pytest.mark.parametrize("move", ["add_b", "pay_b"])
async def test_past_the_point_of_no_return_it_is_taken_again_under_its_own_limit(stage, world, move):
    await holding(stage, "a", share(2))
    second = await stage.start("Play", [f"share api 2 seal pause {move}"], id="b")
    await paused(second)
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp() WHERE saga_id = 'b'")
    await second.signal("go")
    await asyncio.wait_for(second.result(), 45)

    assert (len(lines(stage.database)), holders(stage.database)) == (2, ["a"])


@pytest.mark.slow
@pytest.mark.parametrize("point", ["before", "after"])
async def test_an_acquire_that_is_repeated_after_a_crash_takes_one_hold(empty_stage, spawn, point):
    worker = spawn(empty_stage, signal_at=f"{point} lease:#1:api", relay=False)
    handle = await empty_stage.start("Play", ["share api 2 add_a pause"], task_timeout=timedelta(seconds=3))
    await eventually(lambda: worker.exit_code)

    async with empty_stage.worker():
        await eventually(lambda: lines(empty_stage.database))
        await paused(handle)

    assert (holders(empty_stage.database), lines(empty_stage.database)) == (["test"], ["+a"])


@pytest.mark.slow
async def test_200_sagas_never_exceed_the_limit_and_are_served_in_order_while_workers_are_killed(empty_stage, spawn):
    stage, database, count, limit = empty_stage, empty_stage.database, 200, 3
    workers = [spawn(stage, relay=False) for _ in range(2)]

    def kill_a_worker():
        workers.pop(0).kill()
        workers.append(spawn(stage, relay=False))

    # Each saga asks only after the one before it, so that the order of asking is known. Those that hold the lease
    # meanwhile write nothing. The second step is a regular activity, so that the holds overlap.
    blockers = [await holding(stage, f"blocker-{n}", share(limit)) for n in range(limit)]
    handles = []
    for n in range(count):
        script = [f"share api {limit} add_in{n} slow_out{n}"]
        handles.append(await queued(stage, f"saga-{n}", script, task_timeout=timedelta(seconds=4)))
        if n == count // 2:
            kill_a_worker()
    for blocker in blockers:
        await blocker.signal("go")
    for progress in range(30, 2 * count, 70):
        await eventually(lambda progress=progress: len(lines(database)) >= progress, within=120)
        kill_a_worker()
    await asyncio.wait_for(asyncio.gather(*(handle.result() for handle in handles)), 180)

    written = lines(database)
    assert sorted(written) == sorted(f"+{side}{n}" for side in ("in", "out") for n in range(count))
    assert most_at_once(written) == limit
    # A saga has its turn only when fewer than `limit` of those that asked before it are unfinished.
    place = {line: index for index, line in enumerate(written)}
    too_early = [n for n in range(count) if sum(place[f"+out{m}"] > place[f"+in{n}"] for m in range(n)) >= limit]
    assert too_early == []
    assert (database.sql("TABLE stepwell.leases"), waiters(database)) == ([], [])
    # Each is woken when it is next and at its turn, and not by every release.
    assert sum([len(await events_of(handle, "WORKFLOW_EXECUTION_SIGNALED")) for handle in handles]) < 4 * count


async def test_one_lease_object_serves_blocks_in_turn_and_at_once(stage):
    handle = await stage.start("Play", ["through-one api 2 add_a ask_b ask_c"])
    await eventually(lambda: stage.database.value("SELECT count(*) FROM stepwell.approvals") == 2)
    assert holders(stage.database) == ["test", "test"]

    await handle.signal("approve", {"id": stage.database.value("SELECT id FROM stepwell.approvals WHERE name = 'b'")})
    await eventually(lambda: holders(stage.database) == ["test"])

    assert stage.database.sql("SELECT key FROM stepwell.leases") == [("lease:#3:api",)]
