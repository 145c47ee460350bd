"""Scopes with asyncio's own tools, and the later runs in which those could take another path."""

import asyncio
from contextlib import aclosing, suppress
from dataclasses import replace
from datetime import timedelta

import pytest
from temporalio import activity, workflow

from stepwell import Operations, Refused, Saga, StepwellError
from stepwell.testing import eventually
from tests.apps.ledger import Tally, add, add_slowly, gate, lines, seal
from tests.apps.play import app
from tests.conftest import failure_of
from tests.faults.temporal import has_event, paused

SHIPPED = []


@activity.defn
async def ship() -> None:
    SHIPPED.append(activity.info().workflow_run_id)


@workflow.defn(sandboxed=False)
class Idiom:
    def __init__(self):
        self.cues, self.paused = 0, False

    @workflow.run
    async def run(self, name: str) -> object:
        async with Saga(name, state=Tally) as self.saga:
            result = await getattr(self, name)()
            self.paused = True
            await self.cue()
        return result

    @workflow.signal
    def go(self):
        self.cues += 1

    @workflow.query
    def is_paused(self) -> bool:
        return self.paused

    async def cue(self):
        await workflow.wait_condition(lambda: self.cues > 0)
        self.cues -= 1

    async def in_scope(self, key, *steps, then=None):
        async with self.saga.scope(key, final=True):
            for step in steps:
                await (self.saga.run(seal) if step is seal else self.saga.run(step, key))
            if then:
                await then()
        return key

    async def batches(self, ships=False):
        unpaid = ["ada", "bob"]
        for batch in (1, 2):
            with suppress(Refused):
                async with self.saga.scope(f"batch-{batch}"):
                    await self.saga.run(add, f"fee{batch}")
                    if ships:
                        await workflow.execute_activity(ship, start_to_close_timeout=timedelta(seconds=10))
                    async with self.saga.scope(f"{batch}-{unpaid[0]}", final=True):
                        await self.saga.run(add, unpaid.pop(0))
                    if batch == 1:
                        raise Refused("too_slow")
        return unpaid

    async def shipping_batches(self):
        return await self.batches(ships=True)

    async def fallback(self):
        try:
            async with asyncio.timeout(1):
                return await self.in_scope("card", add, then=self.cue)
        except (TimeoutError, StepwellError):
            return await self.in_scope("invoice", add)

    async def deadline(self):
        try:
            async with asyncio.timeout(0.5):
                await self.in_scope("s", add, then=self.cue)
        except TimeoutError:
            return "late"

    async def timeout_in_block(self):
        try:
            await self.in_scope("s", add, then=lambda: asyncio.wait_for(self.saga.approval("never"), 0.5))
        except TimeoutError:
            return "late"

    async def gathering(self):
        async def refuse_later():
            await workflow.wait([paid])
            raise Refused("no")

        with suppress(Refused):
            async with self.saga.scope("batch"):
                paid = asyncio.create_task(self.in_scope("a", add_slowly, add_slowly, add_slowly))
                await asyncio.gather(paid, self.in_scope("b", add, then=refuse_later))
        return paid.result()

    async def race(self):
        loser = asyncio.create_task(self.in_scope("b", add, then=asyncio.Event().wait))
        winner = asyncio.create_task(self.in_scope("a", add, add_slowly, add_slowly))
        done, pending = await workflow.wait([loser, winner], return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
        await workflow.wait([loser, winner])
        return [task.result() for task in done]

    async def group(self):
        async def refuse_later():
            await workflow.wait([first])
            raise Refused("no")

        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self.in_scope("b", add, then=refuse_later))
                first = group.create_task(self.in_scope("a", add_slowly))
        except* Refused:
            pass
        return first.result()

    async def cancelling(self, *steps, then=None):
        task = asyncio.create_task(self.in_scope("s", *steps, then=then))
        await self.cue()
        task.cancel()
        await workflow.wait([task])
        return task.cancelled()

    async def cancel_before_a_step(self):
        return await self.cancelling(add_slowly, add)

    async def cancel_before_a_wait(self):
        return await self.cancelling(add_slowly, then=asyncio.Event().wait)

    async def cancel_before_the_end(self):
        return await self.cancelling(add_slowly)

    async def cancel_past_no_return(self):
        return await self.cancelling(seal, add_slowly, add)

    async def timeout_inside(self):
        async with self.saga.scope("s", final=True):
            async with asyncio.timeout(None) as timeout:
                self.waiter = asyncio.create_task(self.expire_on_cue(timeout))
                await self.saga.run(add_slowly, "s")
            await self.saga.run(add, "next")
        return False

    async def expire_on_cue(self, timeout):
        await self.cue()
        timeout.reschedule(0)

    async def generator(self):
        async def items():
            async with self.saga.scope("item"):
                yield "a"

        async with aclosing(items()) as opened:
            async for name in opened:
                await self.saga.run(add_slowly, name)
                break
        await self.saga.run(add, "after")

    async def random_key(self):
        await self.in_scope(str(workflow.uuid4()), add)

    async def continuing_beside_an_approval(self):
        async with self.saga.scope("s"):
            asking = asyncio.create_task(self.saga.approval("ship", require_id=True))
            if not workflow.info().continued_run_id:
                await self.cue()
                workflow.continue_as_new("continuing_beside_an_approval")
            return (await asking).by


@pytest.fixture
def stepwell_app():
    return replace(app, workflows=[Idiom], activities=[ship])


async def resumed_at_its_end(stage, name, **start):
    await stage.start("Idiom", name, **start)
    await paused(handle := stage.client.get_workflow_handle("test"))
    await handle.terminate()
    await Operations(stage.client).recover("test", "resume")
    return handle


async def result_of(handle):
    await paused(handle)
    await handle.signal("go")
    return await handle.result()


@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("batches", []),
        ("deadline", "late"),
        ("race", ["a"]),
        ("group", "a"),
        ("timeout_in_block", "late"),
        ("gathering", "a"),
    ],
)
async def test_a_later_run_takes_the_same_path_and_writes_nothing(stage, name, result):
    handle = await resumed_at_its_end(stage, name)
    written = lines(stage.database)

    assert await result_of(handle) == result
    assert (lines(stage.database), stage.database.status("test")) == (written, "completed")


async def test_a_finished_saga_with_a_final_scope_in_an_undone_one_gives_its_first_outcome(stage):
    for _ in range(2):
        assert await stage.run("Idiom", "batches", start_signal="go") == []

    assert lines(stage.database) == ["+fee1", "+ada", "-fee1", "+fee2", "+bob"]


async def test_no_ordinary_activity_runs_on_an_undone_step_and_no_final_scope_is_skipped(stage):
    SHIPPED.clear()
    handle = await resumed_at_its_end(stage, "shipping_batches")

    assert (await failure_of(handle)).type == "ScopeSkipped"
    assert (len(SHIPPED), len(lines(stage.database)), stage.database.status("test")) == (2, 5, "running")


async def test_a_completed_scope_that_times_out_in_a_later_run_gets_no_fallback_and_can_be_resumed(stage):
    handle = await resumed_at_its_end(stage, "fallback", start_signal="go")
    assert (await failure_of(handle)).type == "ScopeCompleted"
    assert (lines(stage.database), stage.database.status("test")) == (["+card"], "running")

    assert await result_of(await stage.start("Idiom", "fallback", start_signal="go")) == "card"


async def test_a_final_scope_that_a_later_run_repeats_under_a_random_key_needs_attention(stage):
    await result_of(await resumed_at_its_end(stage, "random_key"))

    assert stage.database.status("test") == "needs_attention"


@pytest.mark.parametrize(
    ("name", "is_cancelled", "written"),
    [
        ("cancel_before_a_step", True, "+s -s"),
        ("cancel_before_a_wait", True, "+s -s"),
        ("cancel_before_the_end", True, "+s -s"),
        ("cancel_past_no_return", False, "sealed +s +s"),
        ("timeout_inside", False, "+s +next"),
    ],
)
async def test_a_cancel_that_is_too_late_for_its_step_still_reaches_the_scope(stage, name, is_cancelled, written):
    with gate(stage.database, "+s") as is_held:
        handle = await stage.start("Idiom", name)
        await eventually(is_held)
        await handle.signal("go")
        await has_event(handle, "ACTIVITY_TASK_CANCEL_REQUESTED")

    assert await result_of(handle) is is_cancelled
    assert lines(stage.database) == written.split()


async def test_a_generator_that_is_closed_inside_a_scope_fails_the_task_and_undoes_nothing(stage):
    handle = await stage.start("Idiom", "generator")

    [failed, *_] = await has_event(handle, "WORKFLOW_TASK_FAILED")

    assert "Do not yield inside a scope" in failed.workflow_task_failed_event_attributes.failure.message
    assert lines(stage.database) == ["+a"]


async def test_an_approval_in_another_task_of_a_scope_is_carried_across_continue_as_new(stage):
    await stage.start("Idiom", "continuing_beside_an_approval")
    handle, approval = stage.client.get_workflow_handle("test"), (await stage.waiting())["ship"]
    await handle.signal("go")
    await eventually(lambda: stage.database.value("SELECT continuation FROM stepwell.starts"))

    await handle.signal("approve", {"id": approval, "by": "ada"})

    assert await result_of(handle) == "ada"
    assert stage.database.value("SELECT count(*) FROM stepwell.approvals") == 1
