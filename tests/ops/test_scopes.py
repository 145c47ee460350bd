"""What operators see of scopes, and do with them: show, audit, fork, prune, restore and forget."""

import json
from datetime import timedelta

import pytest

from stepwell import Operations, SetupError
from tests.apps.configured import configured, new_key, stepwell  # noqa: F401
from tests.apps.ledger import lines, switch
from tests.apps.play import app
from tests.conftest import failure_of
from tests.faults.temporal import paused, reset, reset_points, terminated
from tests.guarantees.chain import whole_chain
from tests.guarantees.lost_commits import is_in_order

AT_ONCE = timedelta(0)
PERIODS = [
    "add first",
    {"final 1": ["add a", {"scope 1a": ["pay p", "mirror " + "x" * 300]}]},
    {"try final 2": ["add b", "refuse"]},
    {"scope joined": ["add c"]},
    {"final 3": ["slow d"]},
    "add last",
]
WRITTEN = ["+first", "+a", "paid p", "+b", "-b", "+c", "+d", "+last"]


@pytest.fixture(params=["clear"])
def settings(request, tmp_path):
    keys = {"STEPWELL_MASTER_KEYS": new_key()} if request.param == "encrypted" else {}
    return {"STEPWELL_STORAGE": str(tmp_path / "objects"), **keys}


@pytest.fixture
def stepwell_app(configured, world):  # noqa: F811
    return app


def archives_in(tmp_path):
    return list((tmp_path / "objects").rglob("*.gz"))


def scopes_in_journal(stage):
    return {key.removeprefix("undo:").partition("/")[0] for key in stage.database.journal("test") if "/" in key}


async def pruned(stage, *then):
    handle = await stage.start("Play", [*PERIODS, "pause", *then])
    await paused(handle)
    await Operations(stage.client).prune(AT_ONCE)
    assert scopes_in_journal(stage) == {"joined"}
    return handle


@pytest.mark.slow
async def test_show_lists_each_scope_and_says_which_are_open(stage):
    script = [*PERIODS, {"try scope x": [{"scope y": []}, "refuse"]}, {"final 4": ["seal", "pause"]}]
    await paused(await stage.start("Play", script))

    shown = (await stepwell(stage, "show", "test")).stdout
    scopes = json.loads((await stepwell(stage, "show", "test", "--json")).stdout)["scopes"]

    assert "Scopes: 2 final, 2 completed, 3 undone, 1 running." in shown
    assert "The scope 4 (final) is running, and is past its point of no return, 4/seal#1." in shown
    assert "scope 2 undoing" in shown
    assert [(scope["key"], scope["parent"]) for scope in scopes[:3]] == [("1", None), ("1a", "1"), ("2", None)]


@pytest.mark.parametrize(
    ("edit", "problem"),
    [
        ("UPDATE stepwell.scopes SET is_final = false WHERE key = '1'", "the scope 1 in"),
        ("UPDATE stepwell.scopes SET status = 'completed' WHERE key = '2'", "the scope 2 in"),
        ("UPDATE stepwell.scopes SET parent = '3' WHERE key = 'joined'", "the scope joined in"),
        ("DELETE FROM stepwell.scopes WHERE key = '3'", "the scope 3 in"),
        ("DELETE FROM stepwell.scope_entries WHERE key = 'joined/add#1'", "joined/add#1 is missing"),
    ],
)
async def test_the_audit_finds_an_edit_that_would_change_what_is_undone(stage, edit, problem):
    await stage.run("Play", PERIODS)
    assert (await Operations(stage.client).audit("test")).problem is None

    stage.database.sql(edit)

    assert problem in (await Operations(stage.client).audit("test")).problem


async def test_a_fork_inherits_scopes_as_they_had_ended_and_goes_on_in_the_open_one(stage):
    operations = Operations(stage.client)
    results = await stage.run("Play", [*PERIODS[:3], {"final 3": ["add c", "add d"]}])
    at = next(entry.seq for entry in (await operations.story("test")).journal if entry.key == "3/add#1")

    plan = await operations.fork("test", at, new_id="fork")

    assert await stage.client.get_workflow_handle("fork").result() == results
    assert plan.may_repeat == ["3/add#2"]
    assert lines(stage.database) == [*WRITTEN[:5], "+c", "+d", "+d"]
    assert (await operations.audit("fork")).problem is None


@pytest.mark.parametrize("settings", ["clear", "encrypted"], indirect=True)
async def test_pruning_an_open_sagas_settled_scopes_changes_nothing_that_is_read_or_undone(stage, tmp_path):
    operations = Operations(stage.client)
    handle = await stage.start("Play", [*PERIODS, "pause", "continue", {"try final 1": ["add again"]}, "refuse"])
    await paused(handle)
    before = await operations.story("test")

    await operations.prune(timedelta(hours=1))
    assert archives_in(tmp_path) == []
    await operations.prune(AT_ONCE)

    assert scopes_in_journal(stage) == {"joined"}
    assert stage.database.value("SELECT count(*) FROM checkpoints") == len(stage.database.journal("test"))
    assert stage.database.value("SELECT count(*) FROM stepwell.effects") == 0
    after = await operations.story("test")
    assert (after.journal, after.state) == (before.journal, before.state)
    assert await is_in_order(stage)

    await handle.signal("go")
    assert (await failure_of(handle)).type == "Refused"
    assert lines(stage.database) == [*WRITTEN, "-last", "-c", "-first"]


async def test_a_decision_from_the_page_is_pruned_with_its_scope(stage):
    operations = Operations(stage.client)
    handle = await stage.start("Play", [{"final 1": ["ask ship"]}, "add a", "pause"])
    async with stage.relay():
        await operations.decide("test", (await stage.waiting())["ship"], approved=True, by="ada")
        await paused(handle)

    await operations.prune(AT_ONCE)

    assert stage.database.journal("test") == ["add#1"]
    assert (await operations.story("test")).approvals[0].decided_by == "ada"
    assert await is_in_order(stage)


@pytest.mark.parametrize("how", ["recovery", "reset"])
async def test_a_workflow_that_goes_back_into_pruned_scopes_repeats_nothing(stage, world, tmp_path, how):
    handle = await pruned(stage)
    if how == "reset":
        handle = await reset(stage, "test", (await reset_points(handle))[1])
    else:
        await handle.terminate()
        assert (await Operations(stage.client).recover("test")).outcome == "resumed"
        handle = stage.client.get_workflow_handle("test")
    await handle.signal("go")

    assert (await handle.result())[2] == "scripted"
    assert (lines(stage.database), world.log) == (WRITTEN, ["pay p"])
    assert archives_in(tmp_path) == []
    whole_chain(stage.database)


async def test_pruned_scopes_are_read_and_restored_with_their_archived_saga(stage, tmp_path):
    operations, handle = Operations(stage.client), await pruned(stage)
    await handle.signal("go")
    await handle.result()
    with pytest.raises(SetupError, match="stepwell restore test"):
        await operations.fork("test", 1, new_id="fork")
    journal = (await operations.story("test")).journal

    assert await operations.prune(AT_ONCE) == 1
    assert stage.database.value("SELECT count(*) FROM stepwell.scopes") == 0
    assert ((await operations.story("test")).journal, (await operations.audit("test")).problem) == (journal, None)

    assert await operations.restore("test")
    assert (len(whole_chain(stage.database)), archives_in(tmp_path)) == (len(journal), [])


@pytest.mark.parametrize("settings", ["encrypted"], indirect=True)
async def test_forgetting_a_saga_covers_its_pruned_scopes_and_its_continuation(stage, tmp_path):
    operations, handle = Operations(stage.client), await pruned(stage, "continue")
    await handle.signal("go")
    await handle.result()
    assert stage.database.value("SELECT continuation FROM stepwell.starts").startswith("~")

    await operations.forget("test")

    assert (archives_in(tmp_path), stage.database.value("SELECT continuation FROM stepwell.starts")) == ([], None)
    assert (await operations.audit("test")).problem is None


async def test_a_saga_that_needs_attention_keeps_its_scopes(stage, tmp_path):
    switch(stage.database, "-b", "constraint")
    await terminated(stage, [*PERIODS, "pause"])

    await Operations(stage.client).prune(AT_ONCE)

    assert archives_in(tmp_path) == []


@pytest.mark.slow
async def test_the_command_and_the_scheduled_workflow_prune_scopes(stage):
    handle = await stage.start("Play", [*PERIODS, "pause", {"final 4": []}, "add z", "pause"])
    await paused(handle)
    assert "moved to object storage: 4." in (await stepwell(stage, "prune", "--keep-days", "0")).stdout
    await handle.signal("go")
    await paused(handle)

    await stage.run("StepwellPrune", {"keep_seconds": 0}, id="prune")

    assert scopes_in_journal(stage) == {"joined"}
