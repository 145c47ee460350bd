"""A scope outlasts continue-as-new, a reset and a recovery, and one that was undone is never taken as done."""

import json

import pytest

from stepwell import Operations
from tests.apps.ledger import lines, switch
from tests.conftest import failure_of
from tests.faults.temporal import events_of, paused, reset, reset_points, terminated
from tests.guarantees.lost_commits import is_in_order, losing, resumed, stopped

PERIODS = [{"try final 1": ["slow a", "slow b"]}, {"try final 2": ["slow c", "slow d"]}, {"try final 3": ["slow e"]}]


def continuing(*script):
    return f"continue with {json.dumps(script)}"


async def test_a_restart_gets_an_undone_scopes_refusal_although_its_step_would_pass_now(stage):
    switch(stage.database, "+d", "refuse")
    await terminated(stage, [*PERIODS, "pause"])
    switch(stage.database, "+d", None)

    assert await (await resumed(stage)).result() == [["A", "B"], "switched_off", ["E"], None]
    assert lines(stage.database) == ["+a", "+b", "+c", "-c", "+e"]
    assert await is_in_order(stage)


@pytest.mark.slow
async def test_a_reset_to_any_point_ends_as_the_first_run_did(stage):
    switch(stage.database, "+d", "refuse")
    first = await stage.start("Play", PERIODS)
    first = stage.client.get_workflow_handle("test", run_id=first.first_execution_run_id)
    results, journal = await first.result(), stage.database.journal("test")
    switch(stage.database, "+d", None)

    for event_id in await reset_points(first):
        assert await (await reset(stage, "test", event_id, run_id=first.run_id)).result() == results

    assert stage.database.journal("test") == journal


async def test_catching_the_error_inside_an_undone_scope_does_not_let_it_go_on(stage):
    handle = await stage.start("Play", [{"try scope s": ["slow a", "pause", "try add b", "refuse"]}, "pause"])
    await paused(handle)
    inside = (await reset_points(handle))[-1]
    await handle.signal("go")
    await paused(handle)

    again = await reset(stage, "test", inside)
    await again.signal("go")

    assert await again.result() == ["scripted", None]
    assert lines(stage.database) == ["+a", "+b", "-b", "-a"]


async def test_a_completed_scope_is_not_reported_as_undone_to_a_run_that_fails_in_it(stage):
    await terminated(stage, [{"try final s": ["add a", "fail-if-cued"]}, "pause"])

    handle = await stage.start("Play", [{"try final s": ["add a", "fail-if-cued"]}, "pause"], start_signal="go")

    assert (await failure_of(handle)).type == "ScopeCompleted"
    assert lines(stage.database) == ["+a"]


@pytest.mark.parametrize(("ending", "written"), [([], "+a +b"), (["refuse"], "+a +b -b -a")])
async def test_a_scope_is_carried_across_continue_as_new(stage, ending, written):
    await stage.run("Play", [{"final s": ["add a", continuing({"try final s": ["add b", *ending]})]}])

    assert (lines(stage.database), stage.database.status("test")) == (written.split(), "completed")


async def test_a_scope_that_the_next_run_never_enters_is_undone(stage):
    await stage.run("Play", [{"final s": ["add a", continuing("add b")]}])

    assert lines(stage.database) == ["+a", "+b", "-a"]


@pytest.mark.parametrize("between", [[], ["continue"], ["continue", {"final other": []}, "continue"]])
@pytest.mark.parametrize("first", [["add a"], ["refuse"]], ids=["completed", "undone"])
async def test_a_key_that_is_used_twice_is_refused_and_not_taken_as_done(stage, between, first):
    results = await stage.run("Play", [{"try final s": first}, *between, {"try final s": ["add a"]}])

    assert results[-1] == "ScopeReused"


async def test_a_key_is_not_free_again_in_another_scope_or_after_a_recovery(stage):
    again = [{"try scope t": [{"final s": ["add a"]}]}, {"try final s": ["add a"]}]
    await terminated(stage, [{"final s": ["add a"]}, "continue", "add b", "pause", *again])

    assert (await (await resumed(stage)).result())[-2:] == ["ScopeReused", "ScopeReused"]
    assert lines(stage.database) == ["+a", "+b"]


async def test_a_restart_that_continues_as_new_at_other_points_reuses_no_key(stage):
    script = [{"final 1": ["add a"]}, "continue-if-cued", {"final 2": ["add b"]}, {"final 3": ["add c"]}, "pause"]
    await terminated(stage, script)

    handle = await stage.start("Play", script, start_signal="go")
    await paused(handle := stage.client.get_workflow_handle("test"))
    await handle.signal("go")

    assert await handle.result() == [["B"], ["C"], None]
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b", "+c"], "completed")


async def test_a_recovery_resumes_where_the_saga_last_continued_as_new(stage):
    handle = await stage.start(
        "Play", [{"scope r": ["add a"]}, "pause", "continue", {"final s": ["add b", "pause", "add c"]}]
    )
    await paused(handle := stage.client.get_workflow_handle("test"))
    await handle.signal("go")
    await paused(handle)
    await handle.terminate()

    recovery = await Operations(stage.client).recover("test")
    await handle.signal("go")

    assert (recovery.plan.facts.was_continued, recovery.plan.facts.open_scopes) == (True, ["s"])
    assert await handle.result() == [["B", None, "C"]]
    assert lines(stage.database) == ["+a", "+b", "+c"]


async def test_a_recovery_that_undoes_leaves_the_final_scopes(stage, world):
    await terminated(
        stage, ["add a", {"final s": ["pay_blind p"]}, {"scope t": ["add b"]}, {"final u": ["add c", "pause"]}]
    )
    world.done.clear()  # What has become of a final scope's effect is no reason to stop.

    recovery = await Operations(stage.client).recover("test", "undo")

    facts = recovery.plan.facts
    assert (facts.to_undo, facts.final_scopes, facts.checks) == (["u/add#1", "t/add#1", "add#1"], 1, [])
    assert (recovery.outcome, lines(stage.database)) == ("undone", ["+a", "paid p", "+b", "+c", "-c", "-b", "-a"])


async def test_a_recovery_does_not_undo_a_saga_whose_final_scope_must_go_forward(stage):
    await terminated(stage, ["add a", {"final s": ["seal", "pause"]}])

    recovery = await Operations(stage.client).recover("test", "undo")

    assert "past its point of no return, s/seal#1" in recovery.detail


async def test_a_scope_that_only_an_abandoned_run_completed_needs_attention(stage):
    script = [{"unless-cued scope s": ["add a"]}, {"scope t": [{"unless-cued": ["add b"]}, "pause"]}]
    await terminated(stage, script)
    await (await stage.start("Play", script, start_signal="go")).result()

    recovery = await Operations(stage.client).recover("test", "undo")

    assert recovery.plan.facts.strays == ["t/add#1", "s/add#1"]
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b", "-b", "-a"], "completed")


@pytest.mark.parametrize("kept", [["add a"], []], ids=["some of it", "all of it"])
async def test_a_scope_whose_undoing_a_failover_lost_does_not_go_forward_again(stage, world, kept):
    handle = await losing(stage, kept, [{"try final s": ["pay p", {"unless-cued": ["refuse"]}]}], ["add c"])
    await stopped(handle)

    await Operations(stage.client).recover("test", "resume")
    await handle.signal("interject", "cue 3")

    assert "scripted" in await handle.result()
    assert world.log == ["pay p", "repay p"]
    assert await is_in_order(stage)


async def test_a_scopes_point_of_no_return_outlasts_a_failover(stage, world):
    await stopped(
        await losing(stage, ["add a"], [{"background final s": ["wire w", "ask never"]}, "settle"], ["add b"])
    )

    recovery = await Operations(stage.client).recover("test", "undo")

    assert "past its point of no return, s/wire#1" in recovery.detail


async def test_what_is_carried_does_not_grow_with_finished_scopes(stage):
    async def carried_bytes(saga_id, count):
        scopes = [{f"try final {number}": ["add a k", *["refuse"][: number % 2]]} for number in range(count)]
        await stage.run("Play", [*scopes, "continue"], id=saga_id)
        [started] = await events_of(stage.client.get_workflow_handle(saga_id), "WORKFLOW_EXECUTION_STARTED")
        return len(started.workflow_execution_started_event_attributes.header.fields["stepwell-carried"].data)

    assert await carried_bytes("many", 18) == await carried_bytes("some", 10)


@pytest.mark.parametrize("key", ["a/b", "x#1@y:z", "undo", "100%", "日本"])
async def test_any_printable_key_names_a_scope_of_its_own(stage, world, key):
    script = [{f"try scope {key}": ["add a", "pay p", "refuse"]}, {f"final {key}2": ["add b"]}, "refuse"]

    await failure_of(stage.run("Play", script))

    assert (lines(stage.database), world.log) == (["+a", "paid p", "-a", "+b"], ["pay p", "repay p"])
