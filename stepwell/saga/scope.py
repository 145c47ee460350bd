"""A scope that this run has opened, and how it ends. The saga is the outermost one."""

import asyncio
from typing import Literal

from stepwell.errors import Cause, StepwellError
from stepwell.protocol.values.notes import Notes
from stepwell.saga import ending
from stepwell.saga.call_tracker import CallTracker

SagaStatus = Literal["running", "completed", "undoing", "undone", "stopped"]


class OpenedScope:
    """Ends one scope, by completing it or by undoing it. Its subclasses say which exits from a block call for which."""

    def __init__(self, tracker: CallTracker) -> None:
        self.tracker = tracker
        self.status: SagaStatus = "running"
        self.undo_result: ending.UndoResult | None = None

    def _begin_ending(self, cause: Cause | None, notes: Notes | None = None) -> asyncio.Task[Cause | None]:
        """Return the one task that ends the scope. Its result is the cause to fail with, if there is one."""
        if bug := self.tracker.run.bug:
            raise bug
        return self.tracker.ending or self.tracker.begin_ending(self._end(self.tracker.stopped or cause, notes))

    async def _end(self, cause: Cause | None, notes: Notes | None) -> Cause | None:
        tracker = self.tracker
        await tracker.close(finish_steps=cause is None)
        self._on_closed()
        try:
            return await self._complete_or_undo(cause, notes)
        except StepwellError:
            if not (halted := tracker.run.halt_cause):
                raise
            self.status, tracker.stopped = "stopped", halted
            return halted

    def _on_closed(self) -> None:
        """Called once the scope's own calls have ended, and before it is completed or undone."""

    async def _complete_or_undo(self, cause: Cause | None, notes: Notes | None) -> Cause | None:
        if halted := self.tracker.run.halt_cause:
            raise halted.as_error()
        cause = cause or await ending.complete(self.tracker)
        if cause is None:
            self.status = "completed"
            return None
        self.status = "undoing"
        self.undo_result = result = await ending.undo(self.tracker, cause, notes)
        self.status = "undone" if result.is_done else "stopped"
        return result.cause
