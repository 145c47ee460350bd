"""Make the calls of `run_step` for one attempt of a graph, through the same commit as a workflow's."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import dataclass, replace
from typing import Any

from langgraph.config import get_config
from langgraph.runtime import get_runtime

from stepwell.definitions.definition import AnyDefinition
from stepwell.definitions.step import Step
from stepwell.errors import Cause, SetupError
from stepwell.execution.activities import handler_for
from stepwell.execution.inline_steps import CURRENT_RUNNER
from stepwell.execution.runtime import CallingWorkflow
from stepwell.graphs.guard import Guard
from stepwell.graphs.open_calls import Call
from stepwell.graphs.tasks import Task
from stepwell.protocol.graphs import WaitingEffect
from stepwell.protocol.keys import explicit_key, in_scope
from stepwell.protocol.messages import Reply, SagaRef, StepCall
from stepwell.protocol.values import Serialized
from stepwell.protocol.values.errors import with_error_notes
from stepwell.saga.call_counts import check_key
from stepwell.store.errors import ErrorKind, classify, is_worth_waiting_for
from stepwell.timing.retry import DATABASE_OUTAGE, retry

# A wait that is no longer than this costs less than stopping the graph and running its node again.
_SHORT_WAIT_SECONDS = 2
_OUTAGE_SECONDS = 10
# A wait for LangGraph is limited in turns and not in time, so that a node which blocks the event loop cannot use it up.
_TURN_SECONDS = 0.01
_MAX_TURNS = 500
_FEW_TURNS = 20
_THREAD_SECONDS = 0.025


@dataclass(eq=False)
class _Job:
    """A call that is under way. It goes on even if the node stops waiting for it."""

    task: Task
    waiting: WaitingEffect | None = None
    """Set while it is an effect that sleeps through a long wait."""


class StepCalls:
    """Runs the steps and effects of one attempt."""

    def __init__(self, caller: CallingWorkflow, saga: SagaRef, guard: Guard) -> None:
        self.loop = asyncio.get_running_loop()
        self._caller, self._saga, self._guard, self._stop = caller, saga, guard, guard.stop
        self.callers: set[str] = set()
        """The names of the nodes and tasks that have made a call, or have one inside them that has."""
        self._jobs: dict[asyncio.Task[Reply], _Job] = {}
        # The saga's lock lets only one step commit at a time. Waiting for it there would hold a connection for each.
        self._one_step = asyncio.Lock()

    async def run(
        self, step: AnyDefinition, args: Sequence[object], given_key: object, *, from_thread: bool = False
    ) -> Any:
        """Run a step or an effect for the current task, as `run_step` describes."""
        self._stop.check()
        arguments = step.encode_arguments(args)
        key = None
        if given_key is not None:
            key = in_scope(self._saga.scope, explicit_key(step.name, check_key(given_key, step.name)))
        try:
            self._caller.runtime.registry.require_step(step)
        except SetupError as error:
            self._stop.abort(Cause("failed", "UnknownStep", str(error)))

        task, attempt = self._current_task(step)
        await self._prepare(task, step, has_key=key is not None)
        call = await self._take(task, attempt, step, arguments, key)
        self.callers.update(task.path)
        call.is_awaited = True
        try:
            reply = await self._wait_for(task, self._start(task, step, call, arguments), call, attempt)
        except asyncio.CancelledError:
            call.returned_in, call.is_awaited = 0, False
            raise
        # A thread needs a moment to get to what it does next, before the task's next call may return.
        if from_thread:
            self.loop.call_later(_THREAD_SECONDS, setattr, call, "is_awaited", False)
        else:
            call.is_awaited = False
        if reply.cause:
            raise with_error_notes(reply.cause.as_error(), reply.notes)
        return self._caller.runtime.registry.step(step.name).read_result(reply.result, reply.notes)

    def waiting_effects(self) -> list[WaitingEffect]:
        """Return the effects that are in a long wait."""
        return list({job.waiting.key: job.waiting for job in self._jobs.values() if job.waiting}.values())

    async def finish(self) -> None:
        """Wait until each call has its outcome, or is in a long wait."""
        while not all(job.waiting for job in self._jobs.values()):
            await asyncio.sleep(_TURN_SECONDS)

    async def cancel(self) -> None:
        """Cancel the calls that are under way. The journal says what has come of them."""
        for running in self._jobs:
            running.cancel()
        await asyncio.gather(*self._jobs, return_exceptions=True)

    def _current_task(self, step: AnyDefinition) -> tuple[Task, int]:
        try:
            task, info = self._guard.tasks.find(get_config().get("metadata")), get_runtime().execution_info
        except (RuntimeError, AttributeError):
            task = info = None
        if not (task and info):
            self._refuse(f"{step.name} was run outside any node or task. Run it in a node, a @task or a tool.")
        assert task and info
        return task, info.node_attempt

    async def _prepare(self, task: Task, step: AnyDefinition, *, has_key: bool) -> None:
        """Refuse a call that could be repeated under another key, and have all that led to it in the queue."""
        where = f"{step.name} cannot run in {' > '.join(task.path)}"
        if not has_key and (retried := self._guard.retried_around(task)):
            self._refuse(
                f"{where}, because the RetryPolicy of {retried.name} would run it again as a new task. Move the policy "
                f"to {task.name}, or give run_step a key=."
            )
        if cached := self._guard.cached_around(task):
            self._refuse(cached_step(cached.name))
        config = get_config()
        checkpoints = config["configurable"].get("checkpoint_map", {})
        needed = set(checkpoints.values())
        # A call with a key needs no checkpoint of a subgraph's, and there may never be one.
        awaited = {checkpoints.get("")} if has_key else needed
        if await _in_turns(lambda: self._guard.has_seen(awaited)):
            is_limited = bool(config.get("max_concurrency"))
            if not await _in_turns(lambda: self._guard.has_results_for(task, is_limited=is_limited)):
                self._guard.tasks.forget_unsaved()  # They are in a subgraph that saves nothing.
        elif not has_key:
            self._refuse(
                f"{where}, because that graph saves no checkpoints in this run's thread. Compile it without "
                'checkpointer=False, invoke it without durability="exit" or a thread_id, or give run_step a key=.'
            )
        self._guard.release(needed)

    async def _take(
        self, task: Task, attempt: int, step: AnyDefinition, arguments: Serialized, key: str | None
    ) -> Call:
        def take() -> Call | None:
            self._stop.check()
            # What is left running of a failed attempt must not take a number from the next.
            if attempt < task.attempts or task.error:
                raise asyncio.CancelledError
            if not task.is_running:
                problem = f"{step.name} was run after {task.name} had returned. Await each run_step in its node."
                self._stop.abort(Cause("failed", "StepAbandoned", problem))
            return self._guard.calls.take(task, step, list(arguments.plain), key)

        call: Call | None = await _in_turns(take)
        return call or take() or self._stop.abort(self._guard.calls.not_repeated(task))

    def _start(self, task: Task, step: AnyDefinition, call: Call, arguments: Serialized) -> asyncio.Task[Reply]:
        self._guard.queue.batch.begun[call.key] = call.location, call.place
        notes = {**(arguments.notes or {}), "node": list(task.path)}
        job, context = _Job(task), copy_context()
        context.run(CURRENT_RUNNER.set, None)
        sending = self._send(job, call, StepCall(self._saga, call.key, arguments.plain, notes=notes))
        running = asyncio.create_task(sending, context=context)
        self._jobs[running] = job
        running.add_done_callback(self._jobs.pop)
        return running

    async def _wait_for(self, task: Task, running: asyncio.Task[Reply], call: Call, attempt: int) -> Reply:
        reply = await asyncio.shield(running)
        call.returned_in = max(call.returned_in, attempt)
        # An error ends a `gather`, and the node may then return while its other calls are still under way.
        if reply.cause and (others := [other for other, job in self._jobs.items() if job.task is task]):
            await asyncio.wait(others)
            await asyncio.sleep(_TURN_SECONDS)
        await self._wait_for_turn(task, call)
        self._stop.check()
        return reply

    async def _wait_for_turn(self, task: Task, call: Call) -> None:
        """Return a task's calls in the same order each time that it runs.

        LangGraph tells apart a task's interrupts, tasks and subgraphs only by the order in which they are reached.
        """
        if not (earlier := self._guard.calls.before(call)):
            return
        # One that was refused may not be made again, so it is not waited for as long.
        turns = _MAX_TURNS if any(one.may_stand and one.made_in != task.attempts for one in earlier) else _FEW_TURNS
        await _in_turns(lambda: task.error or all(one.made_in == task.attempts for one in earlier), turns)
        while any(one.is_awaited for one in earlier):
            await asyncio.sleep(_TURN_SECONDS)

    async def _send(self, job: _Job, call: Call, step_call: StepCall) -> Reply:
        """Return the call's outcome. Anything that is no outcome stops the attempt, and is not the node's to catch."""
        step = self._caller.runtime.registry.step(call.name)

        async def send() -> Reply:
            async with self._one_step if isinstance(step, Step) else nullcontext():
                self._stop.check()
                return await handler_for(step)(replace(self._caller, shared=self._guard.queue.share()), step_call)

        short_until = None
        while True:
            try:
                reply = await retry(send, DATABASE_OUTAGE, when=is_worth_waiting_for, within=_OUTAGE_SECONDS)
            except Exception as error:
                if classify(error) is ErrorKind.PERMANENT:
                    await self._guard.queue.flush()  # If it is the graph's state that cannot be saved, this says so.
                self._stop.abort(error)
            if reply.cause and reply.cause.kind == "stopped":
                self._stop.abort(reply.cause)
            if not reply.awaiting:
                break
            seconds, short_until = reply.seconds_left or 0, short_until or time.monotonic() + _SHORT_WAIT_SECONDS
            if reply.stalled or time.monotonic() + seconds > short_until:
                job.waiting = WaitingEffect(call.name, call.key, step_call.args, step_call.notes)
            await self._sleep(job, seconds)
        call.may_stand = reply.cause is None
        if self._caller.known:
            self._caller.known.keep_recent(call.key)
        return reply

    async def _sleep(self, job: _Job, seconds: float) -> None:
        """Wait to look at an effect again. If meanwhile no task can go on, leave the wait to the workflow."""
        until, was_idle = time.monotonic() + seconds, False
        while time.monotonic() < until:
            await asyncio.sleep(5 * _TURN_SECONDS)
            is_idle = job.waiting is not None and self._is_idle()
            # It is looked at twice, since LangGraph may have been between one task and the next.
            if is_idle and was_idle:
                self._stop.set("waiting")
            was_idle = is_idle
        if not self._stop.is_set:
            job.waiting = None
        else:
            await asyncio.Future()

    def _is_idle(self) -> bool:
        tasks, jobs = self._guard.tasks, self._jobs.values()
        blocked = {job.task for job in jobs}
        return all(job.waiting for job in jobs) and blocked.issuperset(tasks.innermost(tasks.running()))

    def _refuse(self, problem: str) -> None:
        self._stop.abort(Cause("failed", "UnsafeStep", problem))


def cached_step(name: str) -> str:
    """Say that a step was run under a `CachePolicy`."""
    problem = f"{name} has a CachePolicy and runs a step. Its cached result would report that step even after an undo."
    return f"{problem} Move the step to a node or a task that has none."


async def _in_turns(condition: Callable[[], Any], turns: int | None = None) -> Any:
    """Return the condition's first true value, or `None` if LangGraph has had every chance to make it true."""
    for turn in range(turns or _MAX_TURNS):
        if value := condition():
            return value
        await asyncio.sleep(0 if turn < 10 else _TURN_SECONDS)
    return None
