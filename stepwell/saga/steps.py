"""Call a step or an effect, and wait until its outcome is certain."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial

from stepwell.definitions.definition import AnyDefinition
from stepwell.protocol.messages import Reply, StepCall
from stepwell.protocol.values import Json, Serialized
from stepwell.protocol.values.notes import Notes
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.run_state import RunState
from stepwell.text.escaping import printable


@dataclass(frozen=True)
class StepOutcome:
    """The serialized result of a step or an effect that has committed."""

    result: Json
    notes: Notes | None
    ends_saga: bool
    """Whether this was the last step and no other call is in flight, so that the caller must now end the saga."""


async def call_step(
    tracker: CallTracker,
    name: str,
    args: Serialized,
    key: object,
    summary: str | None,
    *,
    only: list[str] | None = None,
    last: bool = False,
) -> StepOutcome:
    """Run a registered step or effect with serialized arguments, and raise its refusal or failure.

    `only` names the fields of the result to send back. `key`, `summary` and `last` are as in `Saga.run`.
    """
    run = tracker.run
    step = run.registry.step(name)
    call = StepCall(tracker.next_saga_ref(), run.key_for(name, key), args.plain, only=only, notes=args.notes)

    async def send() -> Reply:
        nonlocal call
        # This is checked inside the call's task, by when the other branches of a `gather` have made their calls.
        if last and tracker.count_in_flight() == 1 and not tracker.inner:
            call = replace(call, completing=tracker.path())
        return await send_until_decided(run, step, call, printable(summary, limit=100) if summary else step.summary)

    async def give_up() -> Reply:
        return await send_until_decided(run, step, replace(call, give_up=True), "Give up, unless it has committed")

    reply = await tracker.track(send(), give_up=give_up)
    tracker.record_reply(reply.cause, reply.notes)
    tracker.has_completed |= reply.completed
    was_last = call.completing is not None and not (tracker.count_in_flight() or tracker.inner)
    return StepOutcome(reply.result, reply.notes, ends_saga=reply.completed or was_last)


async def send_until_decided(run: RunState, step: AnyDefinition, call: StepCall, summary: str) -> Reply:
    """Send the call until a reply has its outcome. A step's first reply does, but an effect may say to wait."""
    send = partial(
        run.dispatcher.call,
        step.name,
        call,
        Reply,
        summary,
        local=step.local,
        timeout=step.activity_timeout,
        heartbeat=step.heartbeat_timeout,
    )
    return await repeat_while_waiting(run, send)


async def repeat_while_waiting(run: RunState, send: Callable[[], Awaitable[Reply]]) -> Reply:
    """Make a call, and make it again after each wait that its reply asks for."""
    while True:
        wakeup_count = run.wakeups.wakeup_count
        reply = await send()
        if not reply.awaiting:
            return reply
        await run.wakeups.wait(reply.awaiting, reply.seconds_left, describe_wait(reply), wakeup_count)


def describe_wait(reply: Reply) -> str:
    """Return what a reply says to wait for, as the web UI shows it on the timer."""
    person = "a person, or " if reply.stalled else ""
    return printable(f"{person}{reply.awaiting}: {reply.why}", limit=90)
