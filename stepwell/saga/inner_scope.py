"""The block of `saga.scope`: which exits from it complete the scope, undo it or leave it open."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from temporalio import workflow

from stepwell.errors import Cause, StepwellError
from stepwell.protocol.keys import escaped
from stepwell.protocol.messages import OpenScopeCall, Reply, scope_reused
from stepwell.protocol.names import OPEN_SCOPE
from stepwell.protocol.values.errors import error_notes
from stepwell.saga.call_counts import CallCounts, check_key
from stepwell.saga.call_tracker import CURRENT_TRACKER, CallTracker
from stepwell.saga.causes import cause_of, ends_the_workflow, error_for, unwrap_group
from stepwell.saga.handlers import CURRENT_HANDLER
from stepwell.saga.run_state import CURRENT_COUNTS
from stepwell.saga.scope import OpenedScope
from stepwell.saga.tasks import start, wait_noting_cancels
from stepwell.text.escaping import printable

# Each call reads the rows of all the scopes around it.
MAX_DEPTH = 50


@asynccontextmanager
async def enter_scope(
    find_parent: Callable[[], Awaitable[CallTracker]], key: object, *, is_final: bool
) -> AsyncIterator[None]:
    """Open a scope for the length of a block, as `Saga.scope` describes."""
    if key is None:
        raise TypeError("A scope needs a key, such as the period's number or the update's id.")
    parent = await find_parent()
    if len(parent.enclosing()) > MAX_DEPTH:
        raise StepwellError(
            f"Scopes may be nested at most {MAX_DEPTH} deep. Open each beside the last, and not inside it."
        )
    scope = InnerScope(parent, escaped(check_key(key, "a scope")))
    was_cancelled = await scope.open(is_final=is_final)
    _make_current(scope.tracker)
    try:
        await scope.check_may_begin(was_cancelled=was_cancelled)
        yield
    except GeneratorExit:
        raise  # The worker has gone, and this is the garbage collector.
    except BaseException as error:
        _make_current(parent)
        await scope.exit(error)
        raise
    _make_current(parent)
    await scope.exit(None)


def _make_current(tracker: CallTracker) -> None:
    CURRENT_TRACKER.set(tracker)
    CURRENT_COUNTS.set(tracker.counts)


class InnerScope(OpenedScope):
    """A scope inside a saga, or inside another scope."""

    def __init__(self, parent: CallTracker, key: str) -> None:
        self._parent, self._key, self._scopes = parent, key, parent.run.scopes
        self._handler = CURRENT_HANDLER.get()
        if key in self._scopes.entered:
            raise error_for(scope_reused(key))
        carried = None if self._handler else self._scopes.open.get(key)
        super().__init__(parent.for_scope(carried or CallCounts(key)))

    async def open(self, *, is_final: bool) -> bool:
        """Record the scope in the database, and return whether the current task was cancelled meanwhile."""
        parent, tracker, scopes = self._parent, self.tracker, self._scopes
        scopes.entered.add(self._key)
        if not self._handler:
            scopes.open[self._key] = tracker.counts
        elif not parent.scope:
            scopes.open_in_handlers[self._key] = self._handler.message_id

        call = OpenScopeCall(parent.next_saga_ref(), self._key, is_final, scopes.ended_before)
        summary = printable(f"Open the scope {self._key}", limit=100)
        # The call is never left behind, or it could open the scope after the workflow had gone on.
        opening = start(parent.run.dispatcher.call(OPEN_SCOPE, call, Reply, summary))
        try:
            was_cancelled = await wait_noting_cancels(opening)
            reply = opening.result()
            if reply.cause and was_cancelled:
                raise asyncio.CancelledError
            parent.record_reply(reply.cause)
        except BaseException:
            scopes.entered.discard(self._key)
            self._forget()
            tracker.leave()
            raise
        if reply.result in ("undoing", "undone"):
            tracker.stopped = Cause("stopped", "ScopeUndone", f"An earlier run has undone the scope {self._key}.")
        return was_cancelled

    async def check_may_begin(self, *, was_cancelled: bool) -> None:
        """Raise, as if from the block's first line, if the scope was undone before or its task has been cancelled."""
        tracker = self.tracker
        if was_cancelled and not (tracker.cancel_is_pending() and await tracker.fence_or_ignore_cancel()):
            raise asyncio.CancelledError
        if tracker.stopped:
            raise error_for(tracker.stopped)

    async def exit(self, error: BaseException | None) -> None:
        """Leave the block. This raises only if the workflow must see another exception than `error`."""
        tracker = self.tracker
        raised = unwrap_group(error) if error else None
        if not isinstance(raised, Exception | asyncio.CancelledError | None):
            tracker.leave()  # Continue-as-new and a cache eviction leave the scope open.
            return
        if tracker.is_closed:
            # What is around it is ending, and takes the scope along.
            if raised is None:
                raise error_for(tracker.ended_cause())
            return

        own_cause = cause_of(raised) if raised else None
        self._forget()
        if not self._handler:
            tracker.number = self._scopes.ended = self._scopes.ended + 1
        ending = self._begin_ending(own_cause, error_notes(raised) if raised else None)
        if raised and not ends_the_workflow(raised):
            # A bug does not wait: it must fail this same workflow task, which discards the undoing. If the workflow
            # catches the exception, the undoing goes ahead, and the next call waits for it.
            self._parent.hold_calls_for(ending)
            return

        recorded = await self._parent.wait_unless_undoing(ending)
        if tracker.has_put_off_cancel:
            raise asyncio.CancelledError
        is_workflow_cancelled = (
            isinstance(raised, asyncio.CancelledError) and workflow.cancellation_reason() is not None
        )
        is_other_cause = own_cause is None or tracker.stopped or str(recorded) != str(own_cause)
        if recorded and is_other_cause and not is_workflow_cancelled:
            raise self._error_for(recorded) from raised

    def _error_for(self, cause: Cause) -> BaseException:
        if cause.kind == "cancelled":
            return StepwellError(f"The scope {self._key} was cancelled and undone.", type="ScopeUndone")
        return error_for(cause, self.undo_result.notes if self.undo_result else None)

    def _forget(self) -> None:
        """Stop carrying the scope across continue-as-new."""
        (self._scopes.open_in_handlers if self._handler else self._scopes.open).pop(self._key, None)

    def _on_closed(self) -> None:
        # Their tasks may outlive this block, but the scopes do not.
        for inner in self.tracker.descendants():
            self._scopes.open.pop(inner.scope, None)
