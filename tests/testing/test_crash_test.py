"""The crash test must be able to fail."""

from dataclasses import replace

import pytest

from stepwell.execution.runtime import FaultPoints
from stepwell.testing import CrashTestFailed, eventually
from tests.apps import play
from tests.apps.ledger import create_tables, lines
from tests.testing.flawed import Forgetful, NotIdempotent, Varying, app


@pytest.mark.slow
async def test_it_catches_an_ordinary_activity_that_is_not_idempotent(crash_test):
    def check(database, _outcome):
        assert lines(database) == ["+a", "+unguarded"]

    point = "kill after activity write_unguarded#1"
    with pytest.raises(CrashTestFailed) as caught:
        await crash_test(app, NotIdempotent.run, setup=create_tables, check=check, refusals=False)

    assert list(caught.value.failures) == [point]
    assert f"pytest {crash_test.test_id} '--crash-point={point}'" in str(caught.value)
    with pytest.raises(CrashTestFailed, match="1 of 1 trials failed"):
        await replace(crash_test, only=point)(app, NotIdempotent.run, setup=create_tables, check=check)


async def test_it_catches_an_undo_that_forgets_something_even_in_the_last_step(crash_test):
    def check(database, outcome):
        balance = sum(1 if line.startswith("+") else -1 for line in lines(database))
        assert balance == (2 if outcome.status == "completed" else 0)

    with pytest.raises(CrashTestFailed) as caught:
        await crash_test(app, Forgetful.run, setup=create_tables, check=check, sample=0)

    assert list(caught.value.failures) == ["refuse saga:completed"]


@pytest.mark.slow
async def test_it_finds_every_point_of_steps_and_undos(crash_test):
    def check(database, outcome):
        assert lines(database) in ([["+a"]] if outcome.status == "completed" else [[], ["+a", "-a"]])

    def kills(*keys):
        return [f"kill {when} {key}" for key in keys for when in ("before", "after")]

    trials = await crash_test(play.app, "Play", ["add a"], setup=create_tables, check=check)

    assert trials == [
        "no fault",
        "refuse add#1",
        "refuse saga:completed",
        *kills("add#1", "saga:completed"),
        *(f"refuse add#1, {kill}" for kill in kills("add#1", "saga:undoing", "saga:undone")),
        *(f"refuse saga:completed, {kill}" for kill in kills("saga:undoing", "undo:add#1", "saga:undone")),
    ]


@pytest.mark.slow
async def test_a_point_that_no_run_reaches_fails_its_trial(crash_test):
    with pytest.raises(CrashTestFailed, match=r"(?s)2 of 5 trials failed.*steps must vary"):
        await crash_test(app, Varying.run, setup=create_tables, check=lambda *_: None, refusals=False)


@pytest.mark.slow
async def test_a_point_that_a_race_hid_is_reached_in_the_order_that_found_it(crash_test):
    in_a_step = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND backend_xid IS NOT NULL"
    runs = []

    async def drive(harness, handle):
        """The rival is first, then too late, and then starts once the saga has begun its step."""
        if runs:
            await handle.signal("go")
        if len(runs) == 2:
            await eventually(lambda: lines(harness.database) or harness.database.value(in_a_step))
        if len(runs) != 1:
            await harness.run("Play", ["add b"], id="rival")
        if not runs:
            await handle.signal("go")

    def check(database, _outcome):
        runs.append(lines(database))

    options = {"setup": create_tables, "check": check, "drive": drive, "refusals": False, "sample": 1, "seed": 1}
    trials = await crash_test(play.app, "Play", ["pause", "add a"], **options)

    assert trials == ["no fault", "kill before saga:completed in rival"]
    assert runs == [["+b", "+a"], ["+a"], ["+b", "+a"]]


@pytest.mark.soak
async def test_it_reaches_into_children_and_across_continue_as_new(crash_test):
    def check(database, _outcome):
        assert sorted(lines(database)) == ["+a", "+b", "+c"]

    script = ["add a", "child b", "continue", "slow c"]
    trials = await crash_test(play.app, "Play", script, setup=create_tables, check=check, refusals=False)

    assert {"kill after add#1 in test/b", "kill before add_slowly#1"} <= set(trials)


def test_a_production_worker_has_no_fault_points():
    assert type(app.plugin("postgresql://x").runtime.fault_points) is FaultPoints


@pytest.mark.slow
async def test_it_forces_a_refusal_in_each_scope_and_kills_at_each_of_its_points(crash_test):
    def check(database, outcome):
        paid = outcome.status == "undone" or outcome.result == [["A"]]
        assert lines(database) in ([["+a"]] if paid else [[], ["+a", "-a"]])

    trials = await crash_test(play.app, "Play", [{"try final s": ["add a"]}], setup=create_tables, check=check)

    assert {
        "refuse s/add#1",
        "kill after s/scope:opened",
        "kill before s/scope:completed",
        "refuse s/scope:completed, kill after s/scope:undoing",
        "refuse s/scope:completed, kill before undo:s/add#1",
        "refuse s/scope:completed, kill after s/scope:undone",
    } <= set(trials)
