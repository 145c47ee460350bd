"""A decision counts once, for what was shown."""

import asyncio
import signal
from datetime import timedelta

import pytest
from temporalio.client import WorkflowUpdateFailedError, WorkflowUpdateStage

from stepwell.protocol.values import digest
from stepwell.testing import eventually
from tests.apps.ledger import lines
from tests.conftest import failure_of
from tests.faults.temporal import has_event, paused, reset, reset_points


def decisions(database):
    return database.sql("SELECT name, outcome, decided_by FROM stepwell.approvals ORDER BY requested_at")


async def refusal_of(handle, **decision):
    with pytest.raises(WorkflowUpdateFailedError) as caught:
        await handle.execute_update("decide", decision)
    return caught.value.cause.message


async def test_the_first_decision_stands_even_before_any_worker_has_run(empty_stage):
    handle = await empty_stage.start("Play", ["add a", "ask x"])
    await handle.signal("approve", "malformed")
    await handle.signal("reject", {"by": "first"})
    await handle.signal("approve", {"by": "second"})

    async with empty_stage.worker():
        assert (await failure_of(handle)).message == "rejected: x rejected by first"
    assert decisions(empty_stage.database) == [("x", "rejected", "first")]


async def test_a_duplicate_or_late_decision_approves_nothing_else(stage):
    handle = await stage.start("Play", ["ask x", "ask y", "add a"])
    first = (await stage.waiting())["x"]
    for decision in ({"by": "one"}, {"by": "twice"}, {"by": "named", "id": first}):
        await handle.signal("approve", decision)
    await eventually(lambda: len(decisions(stage.database)) == 2)
    second = (await stage.waiting())["y"]
    await handle.signal("approve", {"by": "late"})

    assert "already approved by one" in await refusal_of(handle, approved=False, id=first)
    assert 'must name its approval with "id"' in await refusal_of(handle, approved=True)
    assert (decisions(stage.database), lines(stage.database)) == ([("x", "approved", "one"), ("y", None, None)], [])

    await handle.signal("approve", {"by": "two", "id": second})
    assert await handle.result() == ["one", "two", "A"]


async def test_approvals_at_once_each_take_their_own_decision(stage):
    handle = await stage.start("Play", [["ask x", "ask y", "ask z"]])
    ids = await stage.waiting(count=3)
    await handle.signal("approve", {"by": "for z", "id": ids["z"]})
    answer = await handle.execute_update("decide", {"approved": True, "by": "for y", "id": ids["y"]})
    await handle.signal("approve", {"by": "unnamed"})

    assert await handle.result() == [["unnamed", "for y", "for z"]]
    assert answer["id"] == ids["y"]


async def test_one_rejection_withdraws_the_other_approvals(stage):
    handle = await stage.start("Play", ["add a", ["ask x", "ask y"]])
    await handle.signal("reject", {"id": (await stage.waiting(count=2))["y"]})

    await failure_of(handle)
    assert sorted(decisions(stage.database)) == [("x", "withdrawn", None), ("y", "rejected", None)]
    assert (stage.database.events().count("ApprovalDecided.v1"), lines(stage.database)) == (2, ["+a", "-a"])


async def test_an_approval_that_requires_its_id_takes_no_other_decision(stage):
    handle = await stage.start("Play", ["ask x by-id"], start_signal="approve")
    approval_id = (await stage.waiting())["x"]

    assert "must name its approval" in await refusal_of(handle, approved=True)
    await handle.signal("approve", {"by": "named", "id": approval_id})
    assert await handle.result() == ["named"]


async def test_a_flood_of_stray_decisions_crowds_out_no_real_one(empty_stage):
    handle = await empty_stage.start("Play", ["ask x"])
    await handle.signal("approve", {"by": "real"})
    await asyncio.gather(*(handle.signal("reject", {"id": f"stray-{number}"}) for number in range(120)))

    async with empty_stage.worker():
        assert await handle.result() == ["real"]


async def test_an_early_update_is_answered_once_it_is_recorded_or_cannot_be(stage):
    for name, ending in (("asks", "ask x"), ("does not", "add a")):
        handle = await stage.start("Play", ["pause", ending], id=name)
        update = await handle.start_update("decide", {"approved": True}, wait_for_stage=WorkflowUpdateStage.ACCEPTED)
        await handle.signal("go")
        await handle.result()

        if name == "asks":
            assert (await update.result())["outcome"] == "approved"
        else:
            with pytest.raises(WorkflowUpdateFailedError):
                await update.result()


async def test_a_decision_and_the_timeout_in_one_moment_make_one_outcome(empty_stage):
    async with empty_stage.worker():
        handle = await empty_stage.start("Play", ["add a", "try ask x 2"])
        await has_event(handle, "TIMER_STARTED")
    await has_event(handle, "TIMER_FIRED")
    await handle.signal("approve", {"by": "just now"})

    async with empty_stage.worker():
        told = (await handle.result())[1]
    recorded = {"just now": ("x", "approved", "just now"), "approval_expired": ("x", "expired", None)}[told]
    assert decisions(empty_stage.database) == [recorded]
    assert empty_stage.database.events().count("ApprovalDecided.v1") == 1


async def test_an_expiry_that_temporal_never_heard_of_stands_against_a_later_approval(empty_stage, spawn):
    handle = await empty_stage.start("Play", ["try ask x 1"], task_timeout=timedelta(seconds=2))
    approval_id = digest(["test", "approval:x#1", digest({"name": "x"})]).removeprefix("sha256:")[:16]
    first = spawn(empty_stage, signal_at=f"after decision:{approval_id}")
    await eventually(lambda: first.exit_code == -signal.SIGKILL)
    await handle.signal("approve", {"by": "too late"})
    spawn(empty_stage)

    assert await handle.result() == ["approval_expired"]
    assert decisions(empty_stage.database) == [("x", "expired", None)]


async def test_an_early_decision_is_carried_across_continue_as_new_and_counts_once(stage):
    handle = await stage.start("Play", ["add a", "pause", "continue", "ask x", "continue", "ask y"])
    await paused(handle)
    await handle.signal("approve", {"by": "early"})
    await handle.signal("go")
    await eventually(lambda: len(decisions(stage.database)) == 2)

    assert "must name its approval" in await refusal_of(stage.client.get_workflow_handle("test"), approved=True)
    assert decisions(stage.database) == [("x", "approved", "early"), ("y", None, None)]


async def test_an_approval_that_is_open_at_continue_as_new_keeps_its_id(stage):
    handle = await stage.start("Play", ["background ask x", "pause", "continue", "ask x"])
    approval_id = (await stage.waiting())["x"]
    await handle.signal("go")
    await has_event(
        stage.client.get_workflow_handle("test", run_id=handle.first_execution_run_id),
        "WORKFLOW_EXECUTION_CONTINUED_AS_NEW",
    )
    await handle.signal("approve", {"by": "ops", "id": approval_id})

    assert await handle.result() == ["ops"]
    assert decisions(stage.database) == [("x", "approved", "ops")]


async def test_a_reapplied_decision_does_not_count_for_another_subject(stage):
    handle = await stage.start("Play", ["ask x varying", "pause", "add a"])
    await stage.waiting()
    await handle.signal("approve")
    await paused(handle)

    again = await reset(stage, "test", (await reset_points(handle))[0])

    assert "approval:x#1 with another subject" in (await failure_of(again)).message
    assert lines(stage.database) == []
