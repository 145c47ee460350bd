"""The two ways in which a saga ends."""

from datetime import timedelta

from stepwell.protocol import CLOSE, Cause, CloseCall, Reply, Undoable, UndoCall
from stepwell.saga.answers import OVERDUE_SECONDS
from stepwell.saga.calls import Calls


async def complete(calls: Calls) -> Cause | None:
    """Close the saga as completed. If the journal says that it cannot be, give the reason."""
    call = CloseCall(calls.ref(), "completed")
    return (await calls.run.dispatcher.call(CLOSE, call, Reply, "Close the saga: completed")).cause


async def undo(calls: Calls, cause: Cause) -> tuple[Cause, bool]:
    """Undo what the journal says has committed, newest first.

    Gives the cause that the workflow must end with, and whether all was undone.
    """
    plan = await calls.fence(cause)
    if plan.standing != "undoing":
        return plan.cause or cause, False
    assert plan.cause
    cause, in_batches = plan.cause, plan.more
    while True:
        await _undo_each(calls, plan.steps, in_batches=in_batches)
        if not plan.more:
            break
        plan = await calls.fence(cause, before=plan.steps[-1].seq)
    call = CloseCall(calls.ref(), "undone")
    reply = await calls.run.dispatcher.call(CLOSE, call, Reply, "Close the saga: undone")
    return reply.cause or cause, reply.cause is None


async def _undo_each(calls: Calls, steps: list[Undoable], *, in_batches: bool) -> None:
    """A long saga goes in batches, or undoing it could outgrow one run's history. Each undo is still its own commit."""
    overdue = False
    while steps:
        batch = steps if in_batches else steps[:1]
        first, doubts = batch[0], calls.run.answers.doubts
        reply = await calls.run.dispatcher.call(
            first.activity,
            UndoCall(calls.ref(), [step.key for step in batch], overdue),
            Reply,
            f"Undo up to {len(batch)} steps" if in_batches else first.summary,
            local=first.local and not in_batches,
            timeout=timedelta(seconds=max(step.timeout_seconds for step in batch)),
        )
        steps = steps[reply.result :]
        patience = None if overdue else OVERDUE_SECONDS
        overdue = reply.awaiting is not None and not await calls.run.answers.wait(
            reply.awaiting, patience, "a reply", doubts
        )
