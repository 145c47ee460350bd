"""A saga's calls to its journal, and what a cancel does to those in flight."""

import asyncio
from collections.abc import Callable, Coroutine
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

from temporalio import workflow

from stepwell.errors import Cause
from stepwell.protocol.messages import BeginUndoCall, SagaRef, UndoPlan
from stepwell.protocol.names import BEGIN_UNDO
from stepwell.protocol.values.notes import Notes
from stepwell.saga.causes import CANCELLED, error_for
from stepwell.saga.dispatch import despite_cancels, forget_cancel, start
from stepwell.saga.run_state import RunState
from stepwell.text.escaping import printable

Answer = TypeVar("Answer")

# Their keys. For each task, so that one branch's lease is no condition on another's steps.
ENCLOSING_LEASES: ContextVar[tuple[str, ...]] = ContextVar("stepwell_leases", default=())


class CallTracker:
    def __init__(
        self, run: RunState, state: str | None, *, despite_forks: bool = False, even_if_completed: bool = False
    ) -> None:
        self.run = run
        self.stopped: Cause | None = None
        self.open_leases = 0
        self.has_completed = False
        self._overriding = {"despite_forks": despite_forks, "even_if_completed": even_if_completed}
        self._state = state
        self._in_flight: dict[asyncio.Task[Any], bool] = {}
        self._fencing: asyncio.Task[UndoPlan] | None = None
        self._leaving = False

    def count_in_flight(self) -> int:
        return sum(not task.done() for task in self._in_flight)

    def ref(self) -> SagaRef:
        # There is no call that only opens a saga: whichever comes first does that too.
        opening = self.run.input_digest if self.run.stage == "new" else None
        began = self.run.start if opening else None
        # The input goes only with the first, since many calls at once would each carry all of it.
        self.run.start = replace(began, input=None) if began else None
        seed, leases = str(workflow.random_seed()), list(ENCLOSING_LEASES.get())
        return SagaRef(opening, self._state, seed, leases, began, self.run.position())

    def check_open(self) -> None:
        if self.stopped or self.run.dispatcher.lost:
            # It has been told once, and caught that. This gets out of a loop that retries on every exception.
            raise asyncio.CancelledError
        if self._leaving:
            raise error_for(Cause("failed", "SagaEnded", "This saga has ended: call it inside `async with`."))

    def heard(self, cause: Cause | None, notes: Notes | None = None) -> None:
        """Take note of a reply, and raise its cause if it has one."""
        if cause and cause.kind == "stopped":
            self.stopped = cause  # catching the error does not let the run go on
        elif self.run.stage == "new" and not cause:  # a call that fails may have committed nothing
            self.run.stage = "opened"
        if cause:
            raise error_for(cause, notes)

    async def guard(
        self,
        work: Coroutine[Any, Any, Answer],
        *,
        waits: bool = False,
        give_up: Callable[[], Coroutine[Any, Any, Answer]] | None = None,
    ) -> Answer:
        """Run one call. A cancel of the workflow gets through only once the database has fenced the saga.

        The journal can be ahead of the workflow, so only it knows whether the point of no return is past. Likewise
        when the workflow cancels this one call, as a timeout does: `give_up` finds out whether it is too late.
        """
        task = self._track(work, waits)
        while not task.done():
            try:
                await workflow.wait([task])
            except asyncio.CancelledError:
                is_the_workflows = self.cancel_is_pending() and not self._leaving
                if is_the_workflows and await self.too_late_to_cancel():
                    forget_cancel()
                    continue
                task.cancel()
                if give_up and not (is_the_workflows or self._leaving):
                    answer = await self.outlast(self._track(give_up(), waits=False))
                    if getattr(answer, "cause", None) is None:
                        forget_cancel()
                        return answer
                raise
        return task.result()

    async def outlast(self, task: asyncio.Task[Answer]) -> Answer:
        """Wait for `task` whatever is cancelled, unless that is the workflow, and in time to undo it."""
        while not task.done():
            try:
                await workflow.wait([task])
            except asyncio.CancelledError:
                if self.cancel_is_pending() and not self._leaving and not await self.too_late_to_cancel():
                    raise
                forget_cancel()
        return task.result()

    def _track(self, work: Coroutine[Any, Any, Answer], waits: bool) -> asyncio.Task[Answer]:
        task = start(work)
        self._in_flight[task] = waits
        task.add_done_callback(self._in_flight.pop)
        return task

    def cancel_is_pending(self) -> bool:
        return workflow.cancellation_reason() is not None and not (self._fencing and self._fencing.done())

    async def too_late_to_cancel(self) -> bool:
        self._fencing = self._fencing or start(self.fence(CANCELLED, may_go_on=True))
        if (await despite_cancels(self._fencing)).standing != "too_late":
            return False
        self.run.answers.look_again()  # what made it too late may be an answer that is still being waited for
        workflow.logger.warning("The cancel came after the point of no return, so the saga goes on.")
        return True

    async def fence(self, cause: Cause, *, may_go_on: bool = False, before: int | None = None) -> UndoPlan:
        """Stop all forward steps, unless it is too late, and learn what there is to undo."""
        if may_go_on:
            summary = "Cancel requested: undo, unless past the point of no return"
        else:
            summary = printable(f"Begin undoing: {cause}" if before is None else "Find more to undo", limit=100)
        call = BeginUndoCall(self.ref(), cause, may_go_on, before, **self._overriding)
        return await self.run.dispatcher.call(BEGIN_UNDO, call, UndoPlan, summary)

    async def leave(self, *, finish_steps: bool) -> None:
        """Take no more calls, and give up waiting for people. Steps in flight finish, or are left to the fence."""
        self._leaving = True
        for task, waits in list(self._in_flight.items()):
            if waits or not finish_steps:
                task.cancel()
        if self._in_flight:
            await workflow.wait(list(self._in_flight))
