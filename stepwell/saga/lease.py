"""Wait for a lease, and renew it for as long as the block lasts."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

from temporalio import workflow

from stepwell.errors import Refused, StepwellError
from stepwell.protocol.keys import lease_name_in
from stepwell.protocol.messages import LeaseCall, Reply
from stepwell.protocol.names import LEASE
from stepwell.saga.call_tracker import ENCLOSING_LEASES, CallTracker
from stepwell.saga.causes import ends_the_workflow, first_ending
from stepwell.saga.dispatch import start
from stepwell.saga.run_state import LONGEST_KEY
from stepwell.text.escaping import printable

SHORTEST_TTL = timedelta(seconds=1)
_FIRST_WAIT_SECONDS = 0.1
_LONGEST_WAIT_SECONDS = 30.0


@asynccontextmanager
async def holding(calls: CallTracker, name: str, ttl: timedelta, timeout: timedelta | None) -> AsyncIterator[None]:
    # A name is often made from the workflow's input, so a bad one fails the workflow and not only its task.
    if not name or name != printable(name, LONGEST_KEY):
        raise StepwellError(f"The name of a lease must be 1 to {LONGEST_KEY} printable characters.")
    if name in map(lease_name_in, enclosing := ENCLOSING_LEASES.get()):
        raise StepwellError(f"This saga holds the lease {name} already, and would wait for itself.")
    if ttl < SHORTEST_TTL:
        raise ValueError("The ttl of a lease must be at least a second.")
    # Counted by a fixed name, or a saga's counts would grow with every name that it ever leased.
    call = LeaseCall(calls.ref(), f"{calls.run.key_for('lease:')}:{name}", name, ttl.total_seconds(), "acquire")
    renewing: asyncio.Task[None] | None = None
    raised: BaseException | None = None
    calls.open_leases += 1
    try:
        calls.heard((await calls.guard(_acquire(calls, call, timeout), waits=True)).cause)
        ENCLOSING_LEASES.set((*enclosing, call.key))
        renewing = start(_renew(calls, replace(call, saga=calls.ref(), action="renew")))
        yield
    except BaseException as error:
        raised = first_ending(error)
        raise
    finally:
        calls.open_leases -= 1
        # Anything else is the cache's eviction, or the garbage collector.
        if isinstance(raised, Exception | asyncio.CancelledError | workflow.ContinueAsNewError | None):
            ENCLOSING_LEASES.set(enclosing)
            if renewing:
                renewing.cancel()
            releasing = start(_send(calls, replace(call, saga=calls.ref(), action="release"), "Release the lease"))
            # A bug must fail this very workflow task, which takes the release back. If it is caught, that goes ahead.
            if raised is None or isinstance(raised, workflow.ContinueAsNewError) or ends_the_workflow(raised):
                await calls.outlast(releasing)


async def _acquire(calls: CallTracker, call: LeaseCall, timeout: timedelta | None) -> Reply:
    began, wait = workflow.time(), _FIRST_WAIT_SECONDS
    while (reply := await _send(calls, call, "Take the lease")).awaiting:
        left = _LONGEST_WAIT_SECONDS if timeout is None else began + timeout.total_seconds() - workflow.time()
        if left <= 0:
            raise Refused("lease_unavailable", f"{call.name} is held by {reply.why}")
        summary = printable(f"Wait for the lease {call.name}, held by {reply.why}", limit=100)
        await workflow.sleep(max(min(wait * workflow.random().uniform(0.5, 1), left), 0.001), summary=summary)
        wait = min(wait * 1.5, _LONGEST_WAIT_SECONDS)
    return reply


async def _renew(calls: CallTracker, call: LeaseCall) -> None:
    while True:
        await workflow.sleep(call.ttl_seconds / 3, summary=printable(f"Hold the lease {call.name}", limit=100))
        if not (await _send(calls, call, "Renew the lease")).result:
            return


async def _send(calls: CallTracker, call: LeaseCall, what: str) -> Reply:
    return await calls.run.dispatcher.call(LEASE, call, Reply, printable(f"{what} {call.name}", limit=100))
