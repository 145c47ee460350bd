"""Track a saga's calls while they are in flight, and decide what a cancellation does to them."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from temporalio import workflow

from stepwell.errors import CANCELLED, Cause
from stepwell.protocol.messages import BeginUndoCall, SagaRef, UndoPlan
from stepwell.protocol.names import BEGIN_UNDO
from stepwell.protocol.values.notes import Notes
from stepwell.saga.causes import error_for
from stepwell.saga.run_state import RunState
from stepwell.saga.tasks import start, uncancel_current_task, wait_through_cancels
from stepwell.text.escaping import printable

Result = TypeVar("Result")

# The keys of the leases that the current task holds. One branch's lease is no condition on another branch's steps.
ENCLOSING_LEASES: ContextVar[tuple[str, ...]] = ContextVar("stepwell_leases", default=())


class CallTracker:
    """Tracks each call of one saga, from `next_saga_ref` through `track` to `record_reply`.

    `despite_forks` and `even_if_completed` let a recovery undo a saga that its own workflow could not.
    """

    def __init__(
        self,
        run: RunState,
        state_name: str | None,
        *,
        watch: Sequence[str] = (),
        despite_forks: bool = False,
        even_if_completed: bool = False,
    ) -> None:
        self.run = run
        self.stopped: Cause | None = None
        """Set once a reply has said that this run may not go on."""
        self.has_completed = False
        """Set once a last step has completed the saga in its own commit."""
        self.on_close: list[Callable[[], asyncio.Task[None]]] = []
        """Each starts a task that `close` waits for, once the calls in flight have ended. They release leases."""
        self._state_name = state_name
        self._watch = list(watch)
        self._despite_forks = despite_forks
        self._even_if_completed = even_if_completed
        self._in_flight: dict[asyncio.Task[Any], bool] = {}
        """The task of each call, and whether closing the saga cancels it, as it does a wait for a person or a lease."""
        self._fencing: asyncio.Task[UndoPlan] | None = None
        self._is_closed = False

    def check_open(self) -> None:
        """Raise unless the saga may make another call."""
        if self.stopped or self.run.dispatcher.loss_cause:
            # The workflow has caught the first error. A cancellation gets out of a loop that retries every exception.
            raise asyncio.CancelledError
        if self._is_closed:
            raise error_for(Cause("failed", "SagaEnded", "This saga has ended: call it inside `async with`."))

    def next_saga_ref(self) -> SagaRef:
        """Return the description of the saga that goes with its next call."""
        run = self.run
        # No call only opens a saga. Whichever call reaches the database first does that too.
        opening = run.input_digest if run.stage == "new" else None
        workflow_start = run.start if opening else None
        # Only the first call has the input, or many calls at once would each carry all of it.
        run.start = replace(workflow_start, input=None) if workflow_start else None
        return SagaRef(
            opening=opening,
            state=self._state_name,
            seed=str(workflow.random_seed()),
            leases=list(ENCLOSING_LEASES.get()),
            start=workflow_start,
            position=run.position(),
            watch=self._watch,
        )

    async def track(
        self,
        call: Coroutine[Any, Any, Result],
        *,
        cancel_on_close: bool = False,
        give_up: Callable[[], Coroutine[Any, Any, Result]] | None = None,
    ) -> Result:
        """Run one call in a task, and return its result.

        A cancellation of the workflow gets through only once the database has fenced the saga. The journal can be
        ahead of the workflow, so only the journal knows whether the point of no return has passed.

        When the workflow cancels just this call, as a timeout does, `give_up` makes sure that it never commits. If it
        has committed already, its result is returned. With `cancel_on_close`, it is cancelled when the saga closes.
        """
        task = self._start(call, cancel_on_close)
        while not task.done():
            try:
                await workflow.wait([task])
            except asyncio.CancelledError:
                workflow_is_cancelled = self.cancel_is_pending() and not self._is_closed
                if workflow_is_cancelled and await self.fence_or_ignore_cancel():
                    uncancel_current_task()
                    continue
                task.cancel()
                if give_up and not (workflow_is_cancelled or self._is_closed):
                    reply = await self.wait_unless_undoing(self._start(give_up(), cancel_on_close=False))
                    if getattr(reply, "cause", None) is None:
                        uncancel_current_task()
                        return reply
                raise
        return task.result()

    def record_reply(self, cause: Cause | None, notes: Notes | None = None) -> None:
        """Record what a reply says about the saga, and raise the reply's cause if it has one."""
        if cause is None:
            # Only a success counts, since a call that fails may have committed nothing.
            if self.run.stage == "new":
                self.run.stage = "opened"
            return
        if cause.kind == "stopped":
            self.stopped = cause  # Catching the error must not let the run go on.
        raise error_for(cause, notes)

    def count_in_flight(self) -> int:
        """Return the number of calls that have not finished."""
        return sum(not task.done() for task in self._in_flight)

    async def wait_unless_undoing(self, task: asyncio.Task[Result]) -> Result:
        """Wait for `task` through any cancellation, except one of the workflow that comes in time to undo the saga."""
        while not task.done():
            try:
                await workflow.wait([task])
            except asyncio.CancelledError:
                if self.cancel_is_pending() and not self._is_closed and not await self.fence_or_ignore_cancel():
                    raise
                uncancel_current_task()
        return task.result()

    def cancel_is_pending(self) -> bool:
        """Return whether the workflow has been cancelled and the database has not yet answered that."""
        return workflow.cancellation_reason() is not None and not (self._fencing and self._fencing.done())

    async def fence_or_ignore_cancel(self) -> bool:
        """Fence the saga for a cancellation, and return whether it was past its point of no return instead."""
        self._fencing = self._fencing or start(self.begin_undo(CANCELLED, may_go_on=True))
        if (await wait_through_cancels(self._fencing)).standing != "too_late":
            return False
        # The point of no return may be a request whose reply the workflow is still waiting for.
        self.run.wakeups.wake_calls()
        workflow.logger.warning("The cancel came after the point of no return, so the saga goes on.")
        return True

    async def begin_undo(self, cause: Cause, *, may_go_on: bool = False, before: int | None = None) -> UndoPlan:
        """Stop all forward steps from committing, unless it is too late, and return what there is to undo."""
        if may_go_on:
            summary = "Cancel requested: undo, unless past the point of no return"
        elif before is None:
            summary = printable(f"Begin undoing: {cause}", limit=100)
        else:
            summary = "Find more to undo"
        call = BeginUndoCall(
            self.next_saga_ref(), cause, may_go_on, before, self._despite_forks, self._even_if_completed
        )
        return await self.run.dispatcher.call(BEGIN_UNDO, call, UndoPlan, summary)

    async def close(self, *, finish_steps: bool) -> None:
        """Accept no more calls, and cancel those that only wait. Steps in flight finish, or are left to the fence."""
        self._is_closed = True
        for task, cancel_on_close in list(self._in_flight.items()):
            if cancel_on_close or not finish_steps:
                task.cancel()
        if self._in_flight:
            await workflow.wait(list(self._in_flight))
        if self.on_close:
            await workflow.wait([begin() for begin in self.on_close])

    def _start(self, call: Coroutine[Any, Any, Result], cancel_on_close: bool) -> asyncio.Task[Result]:
        task = start(call)
        self._in_flight[task] = cancel_on_close
        task.add_done_callback(self._in_flight.pop)
        return task
