"""What is undone with a scope: exactly what committed in it and in the scopes that joined it, newest first."""

from dataclasses import replace
from datetime import timedelta

import pytest
from temporalio.exceptions import CancelledError

from stepwell import Operations, Refused
from stepwell.testing import eventually
from tests.apps.ledger import gate, lines, switch
from tests.apps.play import BrokenPlay, app
from tests.conftest import failure_of
from tests.faults.temporal import has_event, paused, worker_of
from tests.guarantees.chain import whole_chain
from tests.guarantees.scope_calls import ScopeCalls


async def test_a_refusal_undoes_only_its_scope_and_the_saga_goes_on(stage):
    switch(stage.database, "+d", "refuse")

    results = await stage.run("Play", ["add a", {"try scope s": ["add b", "add c", "add d"]}, "add e"])

    assert results == ["A", "switched_off", "E"]
    assert lines(stage.database) == ["+a", "+b", "+c", "-c", "-b", "+e"]
    assert stage.database.status("test") == "completed"
    assert [link.metadata["journal_key"] for link in whole_chain(stage.database)] == [
        *["add#1", "s/scope:opened", "s/add#1", "s/add#2", "s/add#3", "s/scope:undoing"],
        *["undo:s/add#2", "undo:s/add#1", "s/scope:undone", "add#2", "saga:completed"],
    ]
    assert (await Operations(stage.client).audit("test")).problem is None


@pytest.mark.parametrize(
    ("script", "written"),
    [
        (["add a", {"scope s": ["add b"]}, "add c", "refuse"], "+a +b +c -c -b -a"),
        (["add a", {"final s": ["add b"]}, "add c", "refuse"], "+a +b +c -c -a"),
        ([{"final s": ["add a", {"scope t": ["add b"]}]}, "refuse"], "+a +b"),
        ([{"scope s": ["add a", {"final t": ["add b"]}, "add c"]}, "refuse"], "+a +b +c -c -a"),
        ([{"final s": ["add a", {"scope t": ["add b"]}, {"final u": ["add c"]}, "refuse"]}], "+a +b +c -b -a"),
        (["add a", {"try scope s": ["add b", "fail"]}, "refuse"], "+a +b -b -a"),
        ([{"scope s": []}, {"final t": ["refuse"]}], ""),
    ],
    ids=["joined", "final", "inside a final", "final inside", "failing final", "undone once", "empty"],
)
async def test_a_scope_is_undone_with_what_is_around_it_unless_it_is_final(stage, script, written):
    assert (await failure_of(stage.run("Play", script))).type == "Refused"

    assert lines(stage.database) == written.split()
    assert stage.database.status("test") == "undone"


async def test_scopes_that_run_at_once_keep_their_calls_apart(stage):
    switch(stage.database, "+b3", "refuse")
    scopes = [{f"try final {name}": [f"add {name}1", f"add {name}2", f"add {name}3"]} for name in "abc"]

    assert await stage.run("Play", [scopes]) == [[["A1", "A2", "A3"], "switched_off", ["C1", "C2", "C3"]]]

    written = lines(stage.database)
    assert [line for line in written if "b" in line] == ["+b1", "+b2", "-b2", "-b1"]
    assert len(written) == 10


async def test_a_saga_that_fails_undoes_the_scopes_that_other_tasks_have_open(stage):
    script = ["add a", {"background final s": ["add b", {"scope t": ["add c", "ask never"]}]}, "pause", "refuse"]
    handle = await stage.start("Play", script)
    await stage.waiting()
    await handle.signal("go")

    assert (await failure_of(handle)).type == "Refused"
    assert lines(stage.database) == ["+a", "+b", "+c", "-c", "-b", "-a"]
    assert stage.database.sql("SELECT outcome FROM stepwell.approvals") == [("withdrawn",)]


async def test_a_scope_that_is_unfinished_when_the_saga_completes_is_undone(stage):
    handle = await stage.start("Play", ["add a", {"background final s": ["add b", "ask never"]}, "pause", "last c"])
    await stage.waiting()
    await handle.signal("go")
    await handle.result()

    assert lines(stage.database) == ["+a", "+b", "+c", "-b"]
    assert stage.database.status("test") == "completed"


@pytest.mark.parametrize("waiting", ["pause", "ask never"])
async def test_a_cancel_undoes_the_open_scope_and_keeps_the_final_ones(stage, waiting):
    handle = await stage.start("Play", ["add a", {"final s": ["add b"]}, {"try final t": ["add c", waiting]}])
    await (paused(handle) if waiting == "pause" else stage.waiting())
    await handle.cancel()

    assert isinstance(await failure_of(handle), CancelledError)
    assert lines(stage.database) == ["+a", "+b", "+c", "-c", "-a"]


async def test_a_cancel_that_comes_while_a_scope_is_being_undone_is_not_lost(stage):
    with gate(stage.database, "-b") as is_held:
        handle = await stage.start("Play", ["add a", {"try scope s": ["slow b", "refuse"]}, "pause"])
        await eventually(is_held)
        await handle.cancel()
        await has_event(handle, "WORKFLOW_EXECUTION_CANCEL_REQUESTED")

    assert isinstance(await failure_of(handle), CancelledError)
    assert lines(stage.database) == ["+a", "+b", "-b", "-a"]


async def test_a_timeout_around_a_scope_undoes_it_and_withdraws_only_its_approval(stage):
    script = ["background ask outer by-id", {"within 1 scope s": ["add a", "ask inner"]}, "pause"]
    handle = await stage.start("Play", script)
    await paused(handle)

    assert lines(stage.database) == ["+a", "-a"]
    assert dict(stage.database.sql("SELECT name, outcome FROM stepwell.approvals")) == {
        "outer": None,
        "inner": "withdrawn",
    }


async def test_an_ordinary_exception_that_is_caught_undoes_the_scope_before_the_next_call(stage):
    assert await stage.run("Play", [{"catch scope s": ["add a", "no such move"]}, "add b"]) == [None, "B"]

    assert lines(stage.database) == ["+a", "-a", "+b"]


@pytest.mark.slow
async def test_a_bug_in_a_scope_undoes_nothing(empty_stage):
    script = [{"final s": ["slow a", "add after"]}]
    handle = await empty_stage.start("Play", script, task_timeout=timedelta(seconds=2))
    async with worker_of(empty_stage, replace(app, workflows=[BrokenPlay])):
        await has_event(handle, "WORKFLOW_TASK_FAILED")
    assert lines(empty_stage.database) == ["+a"]

    async with empty_stage.worker():
        await handle.result()
    assert lines(empty_stage.database) == ["+a", "+after"]


async def test_effects_are_undone_with_their_scope_under_keys_of_their_own(stage, world):
    script = [{"try scope s": ["pay p", "mail m", "refuse"]}, {"final t": ["pay p"]}, "refuse"]

    await failure_of(stage.run("Play", script))

    assert world.log == ["pay p", "mail m", "repay p", "pay p"]


async def test_an_undo_that_fails_is_not_passed_off_as_the_refusal(stage):
    switch(stage.database, "-b", "constraint")
    handle = await stage.start("Play", [{"try scope s": ["add a", "add b", "refuse"]}, "pause"])
    await paused(handle)
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "+b", "-a"], "needs_attention")

    switch(stage.database, "-b", None)
    await handle.signal("go")

    assert await handle.result() == ["NeedsAttention", None]
    assert (lines(stage.database)[3:], stage.database.status("test")) == (["-b"], "completed")


async def test_a_point_of_no_return_in_a_final_scope_binds_only_that_scope(stage):
    await failure_of(stage.run("Play", ["add a", {"final s": ["add b", {"scope t": ["seal"]}]}, "add c", "refuse"]))

    assert (lines(stage.database), stage.database.status("test")) == (
        ["+a", "+b", "sealed", "+c", "-c", "-a"],
        "undone",
    )


async def test_a_point_of_no_return_in_any_other_scope_binds_the_saga(stage):
    script = ["add a", {"scope s": ["seal"]}, {"try scope t": ["add b", "refuse"]}, "refuse"]

    assert (await failure_of(stage.run("Play", script))).type == "NeedsAttention"
    assert lines(stage.database) == ["+a", "sealed", "+b", "-b"]


async def test_a_failure_past_a_scopes_point_of_no_return_needs_attention(stage):
    assert await stage.run("Play", [{"try final s": ["add a", "seal", "refuse"]}]) == ["NeedsAttention"]

    assert (lines(stage.database), stage.database.status("test")) == (["+a", "sealed"], "needs_attention")


async def test_a_declined_point_of_no_return_frees_its_scope(stage, world):

    world.scripts["wire w"] = [Refused("declined")]

    assert await stage.run("Play", [{"final s": ["wire v"]}, {"try scope t": ["add a", "wire w"]}, "add b"])

    assert lines(stage.database) == ["+a", "-a", "+b"]
    assert stage.database.value("SELECT no_return FROM stepwell.sagas") is None


async def test_a_cancel_waits_for_a_final_scope_that_is_past_its_point_of_no_return(stage):
    handle = await stage.start("Play", ["add a", {"final s": ["seal", "ask ship", "add b"]}, "pause"])
    await stage.waiting()
    await handle.cancel()
    await eventually(lambda: "saga:undoing" in stage.database.journal("test"))
    await handle.signal("approve")

    assert isinstance(await failure_of(handle), CancelledError)
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "sealed", "+b", "-a"], "undone")


async def test_a_failing_saga_waits_for_such_a_scope_in_another_task(stage):
    handle = await stage.start(
        "Play", ["add a", {"background final s": ["seal", "ask ship", "add b"]}, "pause", "fail"]
    )
    await stage.waiting()
    await handle.signal("go")
    await eventually(lambda: "saga:undoing" in stage.database.journal("test"))
    await handle.signal("approve")

    assert (await failure_of(handle)).type == "Scripted"
    assert (lines(stage.database), stage.database.status("test")) == (["+a", "sealed", "+b", "-a"], "undone")


async def test_a_final_scope_whose_reply_was_lost_is_not_reported_as_undone_with_its_saga(database):
    calls = ScopeCalls(database.app.plugin(database.url).runtime, "test")
    await calls.open("", "s", final=True)
    await calls.close("s", "completed")
    await calls.begin_undo("", "cancelled")

    assert (await calls.close("s", "completed")).cause is None
    await calls.runtime.database.close()


@pytest.mark.slow
async def test_scopes_that_nest_without_end_fail_and_name_the_limit(stage):
    script = {" ".join(f"scope {depth}" for depth in range(51)): ["add never"]}

    assert "at most 50 deep" in (await failure_of(stage.run("Play", [script]))).message


@pytest.mark.soak
@pytest.mark.timeout(1800)
async def test_a_saga_of_10_000_final_scopes_keeps_them_all_when_it_is_undone(stage):
    assert (await failure_of(stage.run("Play", ["add a", "periods 0 10000", "refuse"]))).type == "Refused"

    undone = [line for line in lines(stage.database) if line.startswith("-")]
    assert undone == [*(f"-{number}" for number in range(99, 10_000, 100)), "-a"]
    assert (await Operations(stage.client).audit("test")).problem is None
