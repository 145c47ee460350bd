"""The calls that end a scope or the whole saga, by completing it or by undoing it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from stepwell.errors import Cause
from stepwell.protocol.messages import CloseCall, Reply, Undoable, UndoCall, UndoPlan
from stepwell.protocol.names import CLOSE
from stepwell.protocol.values.notes import Notes
from stepwell.saga.call_counts import CallCounts
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.steps import describe_wait
from stepwell.saga.tasks import start
from stepwell.saga.wakeups import OVERDUE_SECONDS
from stepwell.text.escaping import printable


@dataclass(frozen=True)
class UndoResult:
    """The result of undoing a scope. `undone` and `standing` are named as in the reply that closes it."""

    cause: Cause
    """The cause that the workflow must end with."""
    is_done: bool = False
    undone: Sequence[str] = ()
    standing: Sequence[str] = ()
    """The names of the irreversible effects that remain."""
    notes: Notes | None = None
    """The class of the error that `cause` stands for."""


async def complete(tracker: CallTracker) -> Cause | None:
    """Close the scope as completed. If the journal says that it cannot be, return the reason."""
    if tracker.has_completed:
        return None
    await tracker.close_inner(finish_steps=True)
    tried: list[str] = []
    while True:
        reply = await _close(
            tracker, CloseCall(tracker.next_saga_ref(), "completed", tracker.path(), tracker.number, tried)
        )
        if not reply.unfinished:
            return reply.cause
        # An inner scope is all or nothing, so one that has not completed by now is undone.
        for key in reply.unfinished:
            await undo_interrupted(tracker, key)
        tried = [*tried, *reply.unfinished]


def undo_interrupted(parent: CallTracker, key: str) -> asyncio.Task[UndoResult]:
    """Start undoing a scope that no task of the workflow is in any more."""
    tracker = parent.for_scope(CallCounts(key))
    problem = f"The scope {key} was undone, because the task or the handler that began it never finished it."
    return tracker.begin_ending(undo(tracker, Cause("failed", "ScopeUndone", problem)))


async def undo(tracker: CallTracker, cause: Cause, notes: Notes | None = None) -> UndoResult:
    """Fence the scope, undo what the journal says has committed, newest first, and close the scope as undone."""
    plan = await tracker.begin_undo(cause, notes=notes)
    if tracker.inner:
        await tracker.close_inner(finish_steps=False, going_forward=plan.going_forward or ())
        if plan.standing == "undoing":
            plan = await tracker.begin_undo(cause)
    if plan.standing != "undoing":
        return UndoResult(plan.cause or cause)
    assert plan.cause
    await undo_all(tracker, plan)
    path = tracker.path() if tracker.scope else None
    reply = await _close(tracker, CloseCall(tracker.next_saga_ref(), "undone", path, tracker.number))
    if reply.cause:
        return UndoResult(reply.cause, **reply.result or {})
    return UndoResult(plan.cause, is_done=True, **reply.result or {}, notes=plan.notes)


async def _close(tracker: CallTracker, call: CloseCall) -> Reply:
    subject = f"scope {tracker.scope}" if tracker.scope else "saga"
    return await tracker.run.dispatcher.call(CLOSE, call, Reply, printable(f"Close the {subject}: {call.status}", 100))


async def undo_all(tracker: CallTracker, plan: UndoPlan) -> None:
    """Undo every step of a plan and of its further pages. Undos that wait for a person come last."""
    in_batches, stalled = plan.more, list[Undoable]()
    while True:
        await _undo_each(tracker, plan.steps, in_batches=in_batches, set_aside=stalled)
        if not plan.more:
            break
        assert plan.cause
        plan = await tracker.begin_undo(plan.cause, before=plan.steps[-1].seq)
    # These run concurrently, or an undo that waits for a person would hold up one that only waits for its provider.
    tasks = [start(_undo_each(tracker, [step], in_batches=False, set_aside=None)) for step in stalled]
    for task in tasks:
        await task


async def _undo_each(
    tracker: CallTracker, steps: list[Undoable], *, in_batches: bool, set_aside: list[Undoable] | None
) -> None:
    """Undo steps in order. If `set_aside` is a list, an undo that waits for a person is moved to it.

    A long saga goes in batches, or undoing it could outgrow one run's history. Each undo is still its own commit.
    """
    overdue, wakeups = False, tracker.run.wakeups
    while steps:
        batch = steps if in_batches else steps[:1]
        first, wakeup_count = batch[0], wakeups.wakeup_count
        heartbeat = max(step.heartbeat_seconds or 0 for step in batch)
        reply = await tracker.run.dispatcher.call(
            first.activity,
            UndoCall(tracker.next_saga_ref(), [step.key for step in batch], overdue),
            Reply,
            f"Undo up to {len(batch)} steps" if in_batches else first.summary,
            local=first.local and not in_batches,
            timeout=timedelta(seconds=max(step.timeout_seconds for step in batch)),
            heartbeat=timedelta(seconds=heartbeat) if heartbeat else None,
        )
        steps = steps[reply.result :]  # The result is the number of steps that are finished.
        was_overdue, overdue = overdue, False
        if reply.stalled and set_aside is not None:
            set_aside.append(steps[0])
            steps = steps[1:]
        elif reply.awaiting and reply.seconds_left is not None:
            await wakeups.wait(reply.awaiting, reply.seconds_left, describe_wait(reply), wakeup_count)
        elif reply.awaiting:
            seconds = None if was_overdue else OVERDUE_SECONDS
            overdue = not await wakeups.wait(reply.awaiting, seconds, "a reply", wakeup_count)
