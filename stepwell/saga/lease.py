"""Wait for a lease, and renew it for as long as the block lasts."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

from temporalio import workflow

from stepwell.errors import Refused, StepwellError
from stepwell.protocol.keys import lease_name_in
from stepwell.protocol.messages import LeaseCall, Reply
from stepwell.protocol.names import LEASE
from stepwell.saga.call_counts import MAX_KEY_LENGTH
from stepwell.saga.call_tracker import ENCLOSING_LEASES, CallTracker
from stepwell.saga.causes import ends_the_workflow, unwrap_group
from stepwell.saga.tasks import start
from stepwell.saga.wakeups import MIN_TIMER_SECONDS
from stepwell.text.escaping import printable
from stepwell.timing import retry

MIN_TTL = timedelta(seconds=1)


@asynccontextmanager
async def hold_lease(tracker: CallTracker, name: str, ttl: timedelta, timeout: timedelta | None) -> AsyncIterator[None]:
    """Take a lease, renew it during the block and release it afterwards, as `Saga.lease` describes."""
    # A name is often made from the workflow's input, so a bad one fails the workflow and not only its task.
    if not name or name != printable(name, MAX_KEY_LENGTH):
        raise StepwellError(f"The name of a lease must be 1 to {MAX_KEY_LENGTH} printable characters.")
    enclosing = ENCLOSING_LEASES.get()
    if name in map(lease_name_in, enclosing):
        raise StepwellError(f"This saga holds the lease {name} already, and would wait for itself.")
    if ttl < MIN_TTL:
        raise ValueError("The ttl of a lease must be at least a second.")
    # Leases are counted under one name, or a saga's counts would grow with every name that it ever leased.
    call = LeaseCall(
        tracker.next_saga_ref(), f"{tracker.run.key_for('lease:')}:{name}", name, ttl.total_seconds(), "acquire"
    )
    renewing: asyncio.Task[None] | None = None
    raised: BaseException | None = None
    tracker.run.open_leases += 1
    try:
        reply = await tracker.track(_acquire(tracker, call, timeout), cancel_on_close=True)
        tracker.record_reply(reply.cause)
        ENCLOSING_LEASES.set((*enclosing, call.key))
        renewing = start(_renew(tracker, replace(call, saga=tracker.next_saga_ref(), action="renew")))
        yield
    except BaseException as error:
        raised = unwrap_group(error)
        raise
    finally:
        tracker.run.open_leases -= 1
        # Any other exception comes from a cache eviction or from the garbage collector.
        if isinstance(raised, Exception | asyncio.CancelledError | workflow.ContinueAsNewError | None):
            ENCLOSING_LEASES.set(enclosing)
            if renewing:
                renewing.cancel()
            releasing = start(
                _send(tracker, replace(call, saga=tracker.next_saga_ref(), action="release"), "Release the lease")
            )
            # A bug does not wait: it must fail this same workflow task, which discards the release. If the
            # workflow catches the exception, the release goes ahead.
            if raised is None or isinstance(raised, workflow.ContinueAsNewError) or ends_the_workflow(raised):
                await tracker.wait_unless_undoing(releasing)


async def _acquire(tracker: CallTracker, call: LeaseCall, timeout: timedelta | None) -> Reply:
    deadline = math.inf if timeout is None else workflow.time() + timeout.total_seconds()
    failures = 0
    while (reply := await _send(tracker, call, "Take the lease")).awaiting:
        seconds_left = deadline - workflow.time()
        if seconds_left <= 0:
            raise Refused("lease_unavailable", f"{call.name} is held by {reply.why}")
        failures += 1
        delay = min(retry.LEASE.delay(failures, rng=workflow.random()), seconds_left)
        summary = printable(f"Wait for the lease {call.name}, held by {reply.why}", limit=100)
        await workflow.sleep(max(delay, MIN_TIMER_SECONDS), summary=summary)
    return reply


async def _renew(tracker: CallTracker, call: LeaseCall) -> None:
    while True:
        await workflow.sleep(call.ttl_seconds / 3, summary=printable(f"Hold the lease {call.name}", limit=100))
        if not (await _send(tracker, call, "Renew the lease")).result:
            return


async def _send(tracker: CallTracker, call: LeaseCall, action: str) -> Reply:
    return await tracker.run.dispatcher.call(LEASE, call, Reply, printable(f"{action} {call.name}", limit=100))
