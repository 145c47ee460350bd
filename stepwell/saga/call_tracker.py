"""Track a scope's calls while they are in flight, and decide what a cancellation does to them."""

import asyncio
from collections.abc import Callable, Collection, Coroutine, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from temporalio import workflow

from stepwell.errors import CANCELLED, Cause
from stepwell.protocol.messages import BeginUndoCall, CallsMade, SagaRef, UndoPlan
from stepwell.protocol.names import BEGIN_UNDO
from stepwell.protocol.values.notes import Notes
from stepwell.saga.call_counts import CallCounts
from stepwell.saga.causes import error_for
from stepwell.saga.handlers import CURRENT_HANDLER
from stepwell.saga.run_state import RunState
from stepwell.saga.tasks import start, uncancel_current_task, wait_through_cancels
from stepwell.text.escaping import printable

Result = TypeVar("Result")

# The keys of the leases that the current task holds. One branch's lease is no condition on another branch's steps.
ENCLOSING_LEASES: ContextVar[tuple[str, ...]] = ContextVar("stepwell_leases", default=())
# The tracker of the inner scope that the current task is in.
CURRENT_TRACKER: "ContextVar[CallTracker | None]" = ContextVar("stepwell_tracker", default=None)

# These stop only the scope in which they are met. Any other cause of the kind `stopped` is about the whole saga.
_STOPS_ONE_SCOPE = ("ArgumentMismatch", "ScopeCompleted", "ScopeUndone", "StepUndone")


class CallTracker:
    """Tracks each call of one scope, or of the saga, from `next_saga_ref` through `track` to `record_reply`.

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
        self.counts = run.calls
        self.parent: CallTracker | None = None
        self.inner: dict[CallTracker, asyncio.Future[None]] = {}
        """The scopes directly inside this one that have not ended, each with a future that is done once it has."""
        self.ending: asyncio.Task[Any] | None = None
        """The task that completes or undoes the scope."""
        self.number: int | None = None
        """See `CloseCall.number`."""
        self.is_closed = self.is_final = False
        self.was_completed = False
        """Set if an earlier run completed this scope, so that its calls only get their recorded outcomes."""
        self.is_replayed = False
        """Set if an earlier run undid this scope, and its block runs again for the sake of the final scopes in it."""
        self.has_put_off_cancel = False
        """Set if the workflow was cancelled while this scope could only go forward."""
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
        self._calls_wait_for: list[asyncio.Task[Any]] = []

    @property
    def scope(self) -> str:
        """The scope's key."""
        return self.counts.scope

    def for_scope(self, counts: CallCounts) -> "CallTracker":
        """Return the tracker of a new scope inside this one."""
        tracker = CallTracker(self.run, self._state_name, watch=self._watch)
        tracker.counts, tracker.parent = counts, self
        self.inner[tracker] = asyncio.Future()
        return tracker

    def enclosing(self) -> list["CallTracker"]:
        """Return this tracker and those of the scopes around it, ending with the saga's."""
        return [self, *self.parent.enclosing()] if self.parent else [self]

    def descendants(self) -> Iterator["CallTracker"]:
        """Yield the trackers of the open scopes inside this one, at any depth."""
        for tracker in self.inner:
            yield tracker
            yield from tracker.descendants()

    def path(self) -> CallsMade:
        """Return the calls that the workflow has made in the scope, which the journal is compared with at its end."""
        interrupted = [key for keys in self.counts.interrupted_approvals.values() for key in keys]
        return CallsMade(dict(self.counts.numbered), sorted(self.counts.given), self.run.scopes.ended, interrupted)

    def check_open(self) -> None:
        """Raise unless the saga may make another call."""
        if self.run.bug:
            raise self.run.bug
        if (handler := CURRENT_HANDLER.get()) and handler.halt_cause:
            raise error_for(handler.halt_cause)
        if self.stopped or self.run.halt_cause:
            # The workflow has caught the first error. A cancellation gets out of a loop that retries every exception.
            raise asyncio.CancelledError
        if self.is_closed:
            raise error_for(self.ended_cause())

    def ended_cause(self) -> Cause:
        """Return why a task that has outlived the scope may not use it."""
        ended = f"The scope {self.scope} has ended, or one around it has" if self.scope else "This saga has ended"
        if CURRENT_HANDLER.get():
            advice = "The workflow was cancelled, or did not wait for its handlers before it ended or continued as new."
        else:
            advice = "Make each call inside its `async with` block, and wait there for the tasks that make any."
        return Cause("failed", "ScopeEnded" if self.scope else "SagaEnded", f"{ended}. {advice}")

    def outlasts_cancels(self) -> bool:
        """Return whether a cancel of one task is ignored here: the scope has completed before, or cannot be undone."""
        return self.was_completed or self.scope in self.run.dispatcher.commits.past_no_return

    def check_ordinary_work(self) -> None:
        """Raise if a workflow is about to act on steps that were undone, with work that has no journal entry."""
        for tracker in self.enclosing():
            if tracker.is_replayed:
                self.stopped = Cause("stopped", "ScopeUndone", f"An earlier run has undone the scope {tracker.scope}.")
                raise error_for(self.stopped)
            if tracker.is_final and tracker.was_completed:
                return

    def hold_calls_for(self, task: asyncio.Task[Any]) -> None:
        """Have `wait_until_ready` wait for a task."""
        self._calls_wait_for.append(task)
        task.add_done_callback(self._calls_wait_for.remove)

    async def wait_until_ready(self) -> None:
        """Wait until the current task may count and make its next call, or raise if it may not."""
        self.check_open()
        if self.run.cancels.take():
            raise asyncio.CancelledError
        if handler := CURRENT_HANDLER.get():
            await self.run.handlers.prepare(handler)
        while waited_for := next((task for task in self._calls_wait_for if not task.done()), None):
            await self.wait_unless_undoing(waited_for)
        self.check_open()

    def next_saga_ref(self) -> SagaRef:
        """Return the description of the saga that goes with its next call."""
        run, handler = self.run, CURRENT_HANDLER.get()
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
            scope=self.scope,
            message_id=handler.message_id if handler else None,
            is_replay=any(tracker.is_replayed for tracker in self.enclosing()),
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
                workflow_is_cancelled = self.cancel_is_pending() and not self.is_closed
                if workflow_is_cancelled and await self.fence_or_ignore_cancel():
                    uncancel_current_task()
                    continue
                task.cancel()
                if give_up and not (workflow_is_cancelled or self.is_closed):
                    reply = await self.wait_unless_undoing(self._start(give_up(), cancel_on_close=False))
                    if getattr(reply, "cause", None) is None:
                        if self.scope and not self.outlasts_cancels():
                            self.run.cancels.postpone()  # It may have been meant for the whole scope.
                        else:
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
            # Catching the error must not let the run go on.
            for tracker in self._stopped_by(cause):
                tracker.stopped = cause
        raise error_for(cause, notes)

    def _stopped_by(self, cause: Cause) -> list["CallTracker"]:
        if cause.reason not in _STOPS_ONE_SCOPE:
            return self.enclosing()
        # An update that is sent again with other arguments is its sender's mistake, and fails only that update.
        handler = CURRENT_HANDLER.get()
        return [] if handler and handler.is_update and handler.is_keyed and not self.scope else [self]

    def count_in_flight(self) -> int:
        """Return the number of calls that have not finished."""
        return sum(not task.done() for task in self._in_flight)

    async def wait_unless_undoing(self, task: asyncio.Task[Result], *, postpones_cancel: bool = False) -> Result:
        """Wait for `task` through any cancellation, except one of the workflow that comes in time to undo the saga.

        With `postpones_cancel`, a cancellation of only the current task is raised afterwards, and is not dropped.
        """
        is_postponed = False
        while not task.done():
            try:
                await workflow.wait([task])
            except asyncio.CancelledError:
                is_of_workflow = self.cancel_is_pending() and not self.is_closed
                if is_of_workflow and not await self.fence_or_ignore_cancel():
                    raise
                if postpones_cancel and not (is_of_workflow or is_postponed or self.outlasts_cancels()):
                    is_postponed = True
                else:
                    uncancel_current_task()
        if is_postponed:
            self.run.cancels.postpone()
        return task.result()

    def cancel_is_pending(self) -> bool:
        """Return whether the workflow has been cancelled and the database has not yet answered that."""
        fencing = self.enclosing()[-1]._fencing
        return workflow.cancellation_reason() is not None and not (fencing and fencing.done())

    async def fence_or_ignore_cancel(self) -> bool:
        """Fence the saga for a cancellation, and return whether this scope is past a point of no return instead."""
        *scopes, saga = self.enclosing()
        saga._fencing = saga._fencing or start(saga.begin_undo(CANCELLED, may_go_on=True))
        plan = await wait_through_cancels(saga._fencing)
        if going_forward := [tracker for tracker in scopes if tracker.scope in (plan.going_forward or ())]:
            going_forward[-1].has_put_off_cancel = True
            return True
        if plan.standing != "too_late":
            return False
        # The point of no return may be a request whose reply the workflow is still waiting for.
        self.run.wakeups.wake_calls()
        workflow.logger.warning("The cancel came after the point of no return, so the saga goes on.")
        return True

    async def begin_undo(
        self, cause: Cause, *, may_go_on: bool = False, before: int | None = None, notes: Notes | None = None
    ) -> UndoPlan:
        """Stop the scope's forward steps from committing, unless it is too late, and return what there is to undo."""
        if may_go_on:
            summary = "Cancel requested: undo, unless past the point of no return"
        elif before is None:
            summary = printable(f"Begin undoing{self.scope and ' the scope '}{self.scope}: {cause}", limit=100)
        else:
            summary = "Find more to undo"
        call = BeginUndoCall(
            self.next_saga_ref(), cause, may_go_on, before, self._despite_forks, self._even_if_completed, notes=notes
        )
        # A regular activity runs only once Temporal has all that led to it. Otherwise a crash could leave a scope
        # undone whose block the workflow has no record of, and the workflow would go on without having run it.
        return await self.run.dispatcher.call(BEGIN_UNDO, call, UndoPlan, summary, local=not self.scope)

    async def close(self, *, finish_steps: bool) -> None:
        """Accept no more calls, and cancel those that only wait. Steps in flight finish, or are left to the fence."""
        self.is_closed = True
        for task, cancel_on_close in list(self._in_flight.items()):
            if cancel_on_close or not finish_steps:
                task.cancel()
        if self._in_flight:
            await workflow.wait(list(self._in_flight))
        if self.on_close:
            await workflow.wait([begin() for begin in self.on_close])

    async def close_inner(self, *, finish_steps: bool, going_forward: Collection[str] = ()) -> None:
        """Close the scopes that other tasks have open inside this one. Those that are ending, or must, are awaited."""
        while self.inner:
            tracker, has_ended = next(iter(self.inner.items()))
            if tracker.ending or tracker.scope in going_forward:
                await workflow.wait([has_ended])
            else:
                await tracker.close(finish_steps=finish_steps)
                await tracker.close_inner(finish_steps=finish_steps, going_forward=going_forward)
                tracker.leave()

    def begin_ending(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """Start the task that ends the scope."""
        self.ending = ending = start(work)
        ending.add_done_callback(lambda _: self.leave())
        return ending

    def leave(self) -> None:
        """Stop the scope around this one from waiting for it."""
        if self.parent and (has_ended := self.parent.inner.pop(self, None)):
            has_ended.set_result(None)

    def _start(self, call: Coroutine[Any, Any, Result], cancel_on_close: bool) -> asyncio.Task[Result]:
        task = start(call)
        self._in_flight[task] = cancel_on_close
        task.add_done_callback(self._in_flight.pop)
        return task
