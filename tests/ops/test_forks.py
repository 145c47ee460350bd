"""Reading past states, and forking from a checkpoint."""

import json

import pytest

from examples import quote
from stepwell import Operations, SetupError
from tests.apps.ledger import lines
from tests.conftest import ROOT, command, failure_of, servers_of
from tests.faults.temporal import paused, terminated
from tests.guarantees.chain import whole_chain


def rows_of(database, saga_id):
    tables = {"stepwell.sagas": "id", "stepwell.journal": "saga_id", "checkpoints": "thread_id"}
    return [
        sorted(map(str, database.sql(f"SELECT * FROM {table} WHERE {key} = %s", saga_id)))
        for table, key in tables.items()
    ]


def result_of(stage, saga_id):
    return stage.client.get_workflow_handle(saga_id).result()


@pytest.mark.slow
@pytest.mark.parametrize("stepwell_app", [quote.app])
async def test_a_fork_with_a_changed_value_takes_the_other_path(stepwell_worker):
    stage, database = stepwell_worker, stepwell_worker.database
    assert await stage.run("QuoteWorkflow", 40, id="quote-1") == "1080"
    parent = rows_of(database, "quote-1")

    async def stepwell(*words):
        return await command("stepwell", *words, cwd=ROOT, STEPWELL_APP="examples.quote:app", **servers_of(stage))

    fork = ["fork", "quote-1", "--at", 1, "--as", "quote-2"]
    assert "less than or equal to 100" in (await stepwell(*fork, "--set", "discount=101", "--yes")).stderr
    unasked = await stepwell(*fork, "--set", "discount=25")
    assert ("again by the fork: issue#1" in unasked.stdout, database.status("quote-2")) == (True, None)
    await stepwell(*fork, "--set", "discount=25", "--yes")

    assert await result_of(stage, "quote-2") == "900"
    assert database.journal("quote-2") == ["saga:fork", "state:#1", "flag_for_review#1", "issue#1", "saga:completed"]
    assert (database.events(), rows_of(database, "quote-1")) == (["QuoteDrafted.v1", *["QuoteIssued.v1"] * 2], parent)
    first, *_, last = whole_chain(database, "quote-2")
    origin = {"saga": "quote-1", "sequence": 1, "checkpoint_id": whole_chain(database, "quote-1")[0].checkpoint["id"]}
    assert (first.metadata["source"], first.metadata["forked_from"]) == ("fork", origin)
    assert last.checkpoint["channel_values"] == {
        "list_price": "1200",
        "discount": 25,
        "total": "900",
        "needs_review": True,
    }

    assert (
        json.loads((await stepwell("show", "quote-2", "--at", 1, "--json")).stdout)
        == first.checkpoint["channel_values"]
    )
    assert '4 issue#1\n    total: null -> "900"\n' in (await stepwell("show", "quote-2", "--diff")).stdout
    assert "fork of quote-1" in (await stepwell("show", "quote-2")).stdout


async def test_the_state_at_each_checkpoint_is_what_langgraph_reads(stage):
    await stage.run("Play", ["add a", f"add {'x' * 300}", "echo 1", "mirror z"])
    operations = Operations(stage.client)

    for link in whole_chain(stage.database):
        assert await operations.state_at("test", link.metadata["sequence"]) == link.checkpoint["channel_values"]
    with pytest.raises(SetupError, match="checkpoints 1 to 5, and no 6"):
        await operations.state_at("test", 6)


async def test_a_fork_neither_repeats_nor_undoes_what_it_inherits(stage, world):
    script = ["add a", "pay b", "ask first", "add c", "pause"]
    parent = await stage.start("Play", script, start_signal="approve")
    await parent.signal("go")
    await parent.result()
    operations = Operations(stage.client)

    plan = await operations.fork("test", 5, new_id="fork", changes={"lines": 10})
    fork = stage.client.get_workflow_handle("fork")
    await fork.signal("go")
    await fork.result()
    await operations.fork("fork", 1, new_id="second")
    second = stage.client.get_workflow_handle("second")
    await paused(second)
    await second.cancel()
    await failure_of(second)

    assert (plan.inherited, plan.may_repeat) == (["add#1", "pay#1", "approval:first#1"], ["add#2"])
    assert (lines(stage.database), world.log) == (["+a", "paid b", "+c", "+c", "+c", "-c"], ["pay b"])
    assert (await operations.story("fork")).state["lines"] == 11


async def test_an_effect_that_had_no_outcome_by_then_is_made_again_under_another_key(stage, world):
    await stage.run("Play", ["pay a"])

    assert (await Operations(stage.client).fork("test", 1, new_id="fork")).may_repeat == ["pay#1"]
    assert await result_of(stage, "fork") == ["receipt 2"]


async def test_a_fork_is_refused_when_it_would_be_wrong(stage):
    await stage.start("Play", ["add a", "ask first"], id="open")
    await stage.waiting("open")
    await failure_of(stage.run("Play", ["echo 1", "add a", "refuse"], id="undone"))
    await stage.run("Play", ["add a"])
    operations = Operations(stage.client)

    for parent, at, options, why in [
        ("open", 1, {}, "still open"),
        ("undone", 2, {}, "add#1 was undone"),
        ("nobody", 1, {}, "no saga nobody"),
        ("test", 0, {}, "no 0"),
        ("test", 1, {"new_id": "undone"}, "saga undone already"),
        ("test", 1, {"new_id": "test"}, "saga test already"),
        ("test", 1, {"new_id": "a\0"}, "printable"),
        ("test", 1, {"changes": {"lnes": 1}}, "no channel 'lnes'"),
    ]:
        with pytest.raises(SetupError, match=why):
            await operations.fork(parent, at, **{"new_id": "fork"} | options)
    assert stage.database.status("fork") is None
    assert (await operations.fork("undone", 1, new_id="fork", dry_run=True)).inherited == ["echo#1"]


async def test_undoing_a_parent_that_has_forks_needs_a_person(stage):
    script, operations = ["add a", "pause", "refuse"], Operations(stage.client)
    await terminated(stage, script)
    await operations.fork("test", 1, new_id="fork")
    await stage.client.get_workflow_handle("fork").terminate()

    assert "undoing it needs a person" in (await failure_of(stage.run("Play", script, start_signal="go"))).message
    assert lines(stage.database) == ["+a"]

    recovery = await operations.recover("test", "undo")
    assert (recovery.outcome, "fork" in recovery.plan.warnings[0]) == ("undone", True)
    await operations.recover("fork", "resume")
    assert "add#1 of test has been undone" in (await failure_of(result_of(stage, "fork"))).message


async def test_a_saga_that_a_person_closed_is_not_forked(stage):
    await terminated(stage, ["add a", "pause"])
    await Operations(stage.client).dismiss("test")

    with pytest.raises(SetupError, match="closed by a person"):
        await Operations(stage.client).fork("test", 1, new_id="fork")


async def test_a_fork_takes_a_lease_anew_only_from_the_start_of_its_block(stage):
    await stage.run("Play", ["lease room 60 - add_a add_b"])
    await Operations(stage.client).fork("test", 1, new_id="start")
    assert await result_of(stage, "start") == [["A", "B"]]

    await Operations(stage.client).fork("test", 2, new_id="middle")
    assert (await failure_of(result_of(stage, "middle"))).message.startswith("lease_expired")
