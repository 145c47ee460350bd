"""The block of `saga.scope`: which exits from it complete the scope, undo it or leave it open."""

import asyncio
import builtins
from collections.abc import Awaitable, Callable
from contextlib import suppress
from types import TracebackType
from typing import cast

from temporalio import workflow

from stepwell.errors import Cause, StepwellError
from stepwell.protocol.keys import escaped
from stepwell.protocol.messages import REPLAYED, OpenScopeCall, Reply, scope_reused
from stepwell.protocol.names import OPEN_SCOPE
from stepwell.protocol.values.errors import error_notes
from stepwell.protocol.values.notes import Notes
from stepwell.saga import ending
from stepwell.saga.call_counts import CallCounts, check_key
from stepwell.saga.call_tracker import CURRENT_TRACKER, CallTracker
from stepwell.saga.causes import cause_of, ends_the_workflow, error_for, unwrap_group
from stepwell.saga.handlers import CURRENT_HANDLER
from stepwell.saga.run_state import CURRENT_COUNTS
from stepwell.saga.scope import OpenedScope
from stepwell.saga.tasks import start, uncancel_current_task, wait_noting_cancels
from stepwell.text.escaping import printable

# Each call reads the rows of all the scopes around it.
MAX_DEPTH = 50
# A scope that an earlier run cancelled waits to be cancelled again for as long as it had lasted, and this much more.
_CANCEL_MARGIN_SECONDS = 60
# The workflow's path has parted from the journal's in these, so that going on could do the same work a second time.
_HALTING = ("ScopeCompleted", "ScopeSkipped")


class ScopeBlock:
    """The context manager that `Saga.scope` returns."""

    def __init__(self, find_parent: Callable[[], Awaitable[CallTracker]], key: object, *, is_final: bool) -> None:
        if key is None:
            raise TypeError("A scope needs a key, such as the period's number or the update's id.")
        self._find_parent, self._key, self._is_final = find_parent, key, is_final

    async def __aenter__(self) -> None:
        parent = await self._find_parent()
        if len(parent.enclosing()) > MAX_DEPTH:
            raise StepwellError(f"Scopes may be nested at most {MAX_DEPTH} deep. Open each after the last has ended.")
        scope = InnerScope(parent, escaped(check_key(self._key, "a scope")))
        await scope.enter(is_final=self._is_final)
        self._scope = scope

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._scope.exit(error)


def _make_current(tracker: CallTracker) -> None:
    CURRENT_TRACKER.set(tracker)
    CURRENT_COUNTS.set(tracker.counts)


class InnerScope(OpenedScope):
    """A scope inside a saga, or inside another scope."""

    def __init__(self, parent: CallTracker, key: str) -> None:
        self._parent, self._key, self._scopes = parent, key, parent.run.scopes
        self._handler = CURRENT_HANDLER.get()
        self._entered_at = workflow.time()
        self._cancel_came_early = False
        if key in self._scopes.entered:
            raise error_for(scope_reused(key))
        carried = None if self._handler else self._scopes.open.get(key)
        super().__init__(parent.for_scope(carried or CallCounts(key)))

    async def enter(self, *, is_final: bool) -> None:
        """Open the scope. If its block may not run, end it and raise, as if from the block's first line."""
        tracker = self.tracker
        tracker.is_final = is_final
        status, was_cancelled = await self._open(is_final=is_final)
        _make_current(tracker)
        try:
            tracker.was_completed = status == "completed"
            if status in ("undoing", "undone"):
                tracker.stopped = self._undone_before()
            elif status == REPLAYED:
                tracker.is_replayed = True
                await ending.undo_interrupted(self._parent, self._key)  # In case an earlier run did not finish that.
            if was_cancelled:
                await self._act_on_cancel()
            if tracker.stopped:
                raise error_for(tracker.stopped)
        except BaseException as error:
            await self.exit(error)
            raise

    async def _open(self, *, is_final: bool) -> tuple[str, bool]:
        """Record the scope. Return its status, and whether the current task was cancelled meanwhile."""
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
        return reply.result, was_cancelled

    async def _act_on_cancel(self) -> None:
        """Raise a cancel that came while the scope was being opened, unless the journal says that it must go on."""
        tracker = self.tracker
        if tracker.cancel_is_pending():
            if not await tracker.fence_or_ignore_cancel():
                raise asyncio.CancelledError
        elif tracker.stopped:
            self._cancel_came_early = True
            return
        elif not tracker.outlasts_cancels():
            raise asyncio.CancelledError
        uncancel_current_task()

    async def exit(self, error: BaseException | None) -> None:
        """Leave the block. This raises only if the workflow must see another exception than `error`."""
        tracker = self.tracker
        if isinstance(error, GeneratorExit):
            # Either the worker has gone, or a generator that yielded inside the block was closed. Nobody can tell the
            # consumer that its own calls were undone with the scope, so that counts as a bug.
            tracker.run.bug = TypeError(
                f"A generator was closed inside the scope {self._key}. Do not yield inside a scope's block."
            )
            return
        _make_current(self._parent)
        if error is None and tracker.run.cancels.take():
            await self.exit(cancel := asyncio.CancelledError())
            raise cancel

        raised = unwrap_group(error) if error else None
        if not isinstance(raised, Exception | asyncio.CancelledError | None):
            # Continue-as-new and a cache eviction leave the scope open, for the saga to close.
            if any(around.ending for around in tracker.enclosing()):
                tracker.leave()
        elif not tracker.is_closed:
            await self._end_for(raised)
        elif raised is None:
            raise error_for(tracker.ended_cause())  # What is around it is ending, and takes the scope along.

    async def _end_for(self, raised: BaseException | None) -> None:
        tracker = self.tracker
        own_cause = cause_of(raised) if raised else None
        self._forget()
        if not self._handler:
            tracker.number = self._scopes.ended = self._scopes.ended + 1
        ended = self._begin_ending(own_cause or self._cause_if_replayed(), self._notes_on(raised))
        if raised and not ends_the_workflow(raised):
            # A bug does not wait: it must fail this same workflow task, which discards the undoing. If the workflow
            # catches the exception, the undoing goes ahead, and the next call waits for it.
            self._parent.hold_calls_for(ended)
            return

        recorded = await self._parent.wait_unless_undoing(ended, postpones_cancel=not tracker.was_completed)
        if tracker.has_put_off_cancel:
            raise asyncio.CancelledError
        is_cancel = isinstance(raised, asyncio.CancelledError)
        if not recorded or (is_cancel and workflow.cancellation_reason() is not None):
            return
        if own_cause is None or tracker.stopped or str(recorded) != str(own_cause):
            raise await self._error_for(recorded) from raised

    async def _end(self, cause: Cause | None, notes: Notes | None) -> Cause | None:
        cause = await super()._end(cause, notes)
        if cause and cause.reason in _HALTING:
            self._halt(cause)
        return cause

    def _halt(self, cause: Cause) -> None:
        """Allow no further call, even if the error is caught. A saga that is halted stays open for a recovery."""
        if self._handler and self._handler.is_update:
            self._handler.halt_cause = cause
        elif workflow.cancellation_reason() is None:
            self.tracker.run.halt(cause)

    def _cause_if_replayed(self) -> Cause | None:
        return self._undone_before() if self.tracker.is_replayed else None

    def _undone_before(self) -> Cause:
        return Cause("stopped", "ScopeUndone", f"An earlier run has undone the scope {self._key}.")

    def _notes_on(self, raised: BaseException | None) -> Notes | None:
        if isinstance(raised, asyncio.CancelledError):
            return {"seconds": workflow.time() - self._entered_at}
        if type(raised).__module__ == "builtins" and raised:
            return {"builtin": type(raised).__name__}
        return error_notes(raised) if raised else None

    async def _error_for(self, cause: Cause) -> BaseException:
        notes = self.undo_result.notes if self.undo_result else None
        if notes and "builtin" in notes:
            # The workflow caught it by its class, as it does the `TimeoutError` of a `wait_for` inside the block.
            with suppress(TypeError):
                return cast(Exception, getattr(builtins, notes["builtin"])(cause.detail))
        if cause.kind != "cancelled":
            return error_for(cause, notes)
        # A timeout or another task cancelled it in an earlier run. The same path needs that to happen again.
        if self._cancel_came_early or self.tracker.run.cancels.take():
            return asyncio.CancelledError()
        seconds = (notes or {}).get("seconds", 0) + _CANCEL_MARGIN_SECONDS
        await workflow.sleep(seconds, summary=printable(f"Wait to cancel the scope {self._key} again", limit=100))
        return StepwellError(f"An earlier run cancelled the scope {self._key}, and undid it.", type="ScopeUndone")

    def _forget(self) -> None:
        """Stop carrying the scope across continue-as-new."""
        (self._scopes.open_in_handlers if self._handler else self._scopes.open).pop(self._key, None)

    def _on_closed(self) -> None:
        self.tracker.run.dispatcher.commits.past_no_return.discard(self._key)
        # Their tasks may outlive this block, but the scopes do not.
        for inner in self.tracker.descendants():
            self._scopes.open.pop(inner.scope, None)
