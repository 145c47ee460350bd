"""A step's key comes from the workflow id, its name and its occurrence, so nothing that reruns it repeats it."""

import asyncio
from datetime import timedelta

import pytest
from temporalio.client import (
    Client,
    Schedule,
    ScheduleActionStartWorkflow,
    ScheduleIntervalSpec,
    ScheduleSpec,
    ScheduleState,
)
from temporalio.common import RetryPolicy

from stepwell import SetupError
from stepwell.testing import Harness, eventually
from stepwell.testing.servers import new_namespace, running_temporal
from tests.apps.ledger import lines
from tests.conftest import failure_of
from tests.faults.temporal import events_of, paused, reset, reset_points


async def test_a_finished_id_started_again_with_the_same_input_gives_the_first_outcome(stage):
    script = ["add a", ["add b", "add c"], "mirror x", "continue", "add d"]

    assert await stage.run("Play", script) == await stage.run("Play", script) == ["D"]
    assert sorted(lines(stage.database)) == ["+a", "+b", "+c", "+d"]
    assert len(stage.database.journal("test")) == 6


@pytest.mark.parametrize("first", [["add a"], ["add a", "pause"]], ids=["finished", "terminated"])
async def test_an_id_started_again_with_other_input_fails_and_leaves_the_first_alone(stage, first):
    handle = await stage.start("Play", first)
    if "pause" in first:
        await paused(handle)
        await handle.terminate()
    else:
        await handle.result()
    journal = stage.database.journal("test")

    for other in (["add a", "add b"], ["try add a", "try add b"], ["refuse"], []):
        assert "test was started before with different input" in (await failure_of(stage.run("Play", other))).message
    assert (lines(stage.database), stage.database.journal("test")) == (["+a"], journal)


async def test_a_recorded_key_with_other_arguments_stops_the_saga_and_names_the_step(stage):
    failure = await failure_of(stage.run("Play", ["add a key", "add a key", "try add b key", "add c"]))

    assert (failure.type, "add@key with other arguments" in failure.message) == ("ArgumentMismatch", True)
    assert lines(stage.database) == ["+a", "-a"]


async def test_an_argument_that_varies_between_runs_never_gets_the_recorded_answer(stage):
    handle = await stage.start("Play", ["varying", "pause"])
    await paused(handle)
    again = await reset(stage, "test", (await reset_points(handle))[0])

    assert "add#1 with other arguments" in (await failure_of(again)).message
    assert lines(stage.database) == [f"+{handle.first_execution_run_id}", f"-{handle.first_execution_run_id}"]


async def test_continue_as_new_carries_the_counts_forward(stage):
    await stage.run("Play", ["add a", "continue", "add a", "continue", "add a"])

    assert stage.database.journal("test") == ["add#1", "add#2", "add#3", "saga:completed"]


@pytest.mark.slow
async def test_a_retry_policy_carries_on_from_a_run_that_timed_out(stage):
    policy = RetryPolicy(initial_interval=timedelta(milliseconds=100))
    first = await stage.start(
        "Play", ["add a", "pause", "add b"], run_timeout=timedelta(seconds=3), retry_policy=policy
    )
    latest = stage.client.get_workflow_handle("test")

    async def retried():
        return (await latest.describe()).run_id != first.first_execution_run_id

    await eventually(retried)
    await latest.signal("go")

    assert await first.result() == ["A", None, "B"]
    assert lines(stage.database) == ["+a", "+b"]


async def test_a_retry_policy_does_not_run_an_undone_saga_again(stage):
    policy = RetryPolicy(initial_interval=timedelta(milliseconds=100), maximum_attempts=5)

    failure = await failure_of(stage.run("Play", ["add a", "fail"], retry_policy=policy))

    [start] = await events_of(stage.client.get_workflow_handle("test"), "WORKFLOW_EXECUTION_STARTED")
    assert start.workflow_execution_started_event_attributes.attempt == 2
    assert (failure.type, failure.message, lines(stage.database)) == ("Scripted", "scripted failure", ["+a", "-a"])


@pytest.mark.slow
async def test_each_run_of_a_schedule_is_its_own_saga(database):
    with running_temporal("--dynamic-config-value", "worker.perNamespaceWorkerCount=1") as temporal:
        client = await Client.connect(temporal.address, plugins=[database.app.plugin(database.url)])
        async with Harness(database.app, database, client).worker():
            action = ScheduleActionStartWorkflow("Play", ["add a"], id="tick", task_queue="play")
            every_second = ScheduleSpec([], [ScheduleIntervalSpec(timedelta(seconds=1))])
            schedule = Schedule(action, every_second, state=ScheduleState(limited_actions=True, remaining_actions=4))
            await client.create_schedule("ticks", schedule)
            completed = "SELECT count(*) FROM stepwell.sagas WHERE status = 'completed'"
            await eventually(lambda: database.value(completed) == 4)

    assert lines(database) == ["+a"] * 4


async def test_steps_in_loops_gathers_and_children_each_commit_once(stage):
    script = ["many 0 3", ["add a", "add b", "slow c", "child d e"], "group f g"]

    assert await stage.run("Play", script) == [None, ["A", "B", "C", ["D", "E"]], None]
    assert sorted(lines(stage.database)) == [f"+{name}" for name in "012abcdefg"]
    assert stage.database.journal("test/d") == ["add#1", "add#2", "saga:completed"]


async def test_a_worker_from_another_namespace_refuses_to_start(stage, stepwell_temporal):
    await stage.run("Play", ["add a"])
    namespace, plugin = await new_namespace(stepwell_temporal), stage.app.plugin(stage.database.url)
    other = Harness(
        stage.app, stage.database, await Client.connect(stepwell_temporal, namespace=namespace, plugins=[plugin])
    )
    await other.start("Play", ["add b"], id="intruder")

    with pytest.raises(SetupError, match=f"serves the Temporal namespace '{stage.client.namespace}'"):
        async with other.worker():
            await asyncio.Future()
    assert lines(stage.database) == ["+a"]


async def test_a_saga_that_the_database_has_lost_does_not_go_on(stage):
    handle = await stage.start("Play", ["add a", "pause", "add b"])
    await paused(handle)
    stage.database.sql("TRUNCATE stepwell.sagas, stepwell.journal, ledger")
    await handle.signal("go")

    assert ((await failure_of(handle)).type, lines(stage.database)) == ("SagaLost", [])


async def test_continue_as_new_from_a_signal_handler_carries_the_counts_too(stage):
    handle = await stage.start("Play", ["add a", "pause", "add a"])
    await paused(handle)
    await handle.signal("interject", "continue")

    assert (await handle.result(), lines(stage.database)) == (["A"], ["+a", "+a"])
