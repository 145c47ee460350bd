"""The release's waits for a lease replay, and its workers and current ones keep each other out during a deploy."""

import asyncio
from datetime import timedelta

import psycopg
import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from tests.apps import leasing
from tests.apps.leasing import holders, holding, queued, waiters
from tests.apps.ledger import create_tables, lines
from tests.releases.recorded import V1, histories

# The statements that a worker of the release sends.
TAKE = """
    INSERT INTO stepwell.leases AS lease VALUES (%(name)s, %(saga)s, %(key)s, %(ttl)s, clock_timestamp() + %(ttl)s)
    ON CONFLICT (name) DO UPDATE
    SET saga_id = %(saga)s, key = %(key)s, ttl = %(ttl)s, expires_at = clock_timestamp() + %(ttl)s
    WHERE lease.expires_at <= clock_timestamp()
"""
READ_HOLDER = "SELECT saga_id FROM stepwell.leases WHERE name = %s"
RENEW = """
    UPDATE stepwell.leases SET expires_at = clock_timestamp() + ttl
    WHERE saga_id = %s AND key = ANY(%s) AND expires_at > clock_timestamp() RETURNING key
"""
RELEASE = "DELETE FROM stepwell.leases WHERE saga_id = %s AND key = %s"
KEY = "lease:#1:api"


@pytest.fixture
def stepwell_app():
    return leasing.app


@pytest.fixture
def stepwell_database(stepwell_postgres):
    with stepwell_postgres.clone(leasing.app) as empty:
        create_tables(empty)
        yield empty


@pytest.fixture
def stage(stepwell_worker):
    return stepwell_worker


async def take_as_the_release(stage, saga_id="old"):
    """Return whom the release's worker is told to wait for, or `None` if it has taken the lease."""
    async with await psycopg.AsyncConnection.connect(stage.database.url) as connection:
        taken = await connection.execute(TAKE, {"name": "api", "saga": saga_id, "key": KEY, "ttl": timedelta(hours=1)})
        if taken.rowcount:
            return None
        [(holder,)] = await (await connection.execute(READ_HOLDER, ["api"])).fetchall()
        await connection.rollback()
        return holder


@pytest.mark.parametrize("name", histories("lease_waits"))
async def test_a_wait_for_a_lease_replays(name):
    history = WorkflowHistory.from_json(name, (V1 / "lease_waits" / "histories" / f"{name}.json").read_text())
    plugin = leasing.app.plugin("postgresql://unused")

    await Replayer(workflows=leasing.app.workflows, plugins=[plugin]).replay_workflow(history)


async def test_a_holder_of_the_release_keeps_out_a_saga_with_any_limit(stage):
    assert await take_as_the_release(stage) is None
    waiter = await queued(stage, "new", ["share api 3 add_a"])
    assert await take_as_the_release(stage, "other") == "old"

    stage.database.sql(RELEASE, "old", KEY)

    assert await asyncio.wait_for(waiter.result(), 45) == [["A"]]


async def test_any_holder_keeps_out_the_release_which_can_still_renew_it(stage):
    first, _ = [await holding(stage, name, ["share api 2 pause"]) for name in "ab"]
    await first.signal("go")
    await first.result()

    assert await take_as_the_release(stage) == "b"
    assert stage.database.sql(RENEW, "b", [KEY]) == [(KEY,)]
    stage.database.sql("UPDATE stepwell.leases SET expires_at = clock_timestamp()")
    assert (await take_as_the_release(stage), holders(stage.database)) == (None, ["old"])


async def test_the_release_does_not_jump_the_queue_unless_its_waiters_are_long_overdue(stage):
    await take_as_the_release(stage, "holder")
    for name in "ab":
        await (await queued(stage, name, ["share api 1"])).terminate()
    stage.database.sql(RELEASE, "holder", KEY)

    assert await take_as_the_release(stage) == "a"
    assert (await take_as_the_release(stage, "a"), waiters(stage.database)) == (None, ["b"])
    stage.database.sql(RELEASE, "a", KEY)
    stage.database.sql("UPDATE stepwell.lease_waiters SET due_at = now() - interval '2 min'")
    assert await take_as_the_release(stage) is None


async def test_a_run_that_the_release_began_gets_a_place_in_the_queue(stage, monkeypatch):
    def patched(patch_id, is_patched=workflow.patched):
        is_old = patch_id == "stepwell-lease-queue" and workflow.info().workflow_id == "old"
        return not is_old and is_patched(patch_id)

    monkeypatch.setattr(workflow, "patched", patched)
    holder = await holding(stage, "holder", ["share api 1 pause"])
    handles = [await queued(stage, name, [f"share api 1 add_{name}"]) for name in ("first", "old", "last")]
    assert stage.database.sql("SELECT saga_id FROM stepwell.lease_waiters WHERE is_polling") == [("old",)]
    await holder.signal("go")
    await asyncio.gather(*(handle.result() for handle in handles))

    assert lines(stage.database) == ["+first", "+old", "+last"]
