"""Wait in a workflow until it gets a lease."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ActivityError

from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.protocol.messages import LeaseCall, Reply, SagaRef
from stepwell.protocol.names import WATCH_LEASE
from stepwell.saga.run_state import RunState
from stepwell.saga.tasks import start
from stepwell.saga.wakeups import MIN_TIMER_SECONDS
from stepwell.text.escaping import printable
from stepwell.timing import retry

Ask = Callable[[], Awaitable[Reply]]

# Temporal allows 2,000 pending activities. A run with more open leases than this asks again on timers instead.
_MAX_WATCHES = 1000
# A timeout may be longer than a timer can be.
_MAX_TIMER_SECONDS = timedelta(days=365).total_seconds()


async def wait_in_queue(run: RunState, call: LeaseCall, ask: Ask, timeout: timedelta | None) -> Reply:
    """Ask for the lease, and again at each wake-up, until the reply is not to wait or `timeout` has passed."""
    deadline = _deadline(timeout)
    while True:
        wakeup_count = run.wakeups.wakeup_count
        reply = await ask()
        seconds_left = deadline - workflow.time()
        if not reply.awaiting or seconds_left <= 0:
            return reply
        seconds = None if timeout is None else min(seconds_left, _MAX_TIMER_SECONDS)
        description = printable(f"the lease {call.name}, held by {reply.why}", limit=90)
        tasks: list[asyncio.Task[Any]] = [
            start(run.wakeups.wait(reply.awaiting, seconds, description, wakeup_count)),
            start(_watch(run, call, reply.seconds_left or MIN_TIMER_SECONDS, f"Wait for {description}")),
        ]
        try:
            await workflow.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()


async def poll_for_lease(call: LeaseCall, ask: Ask, timeout: timedelta | None) -> Reply:
    """Ask for the lease on growing timers, as the histories of format 1 have it."""
    deadline, failures = _deadline(timeout), 0
    while (reply := await ask()).awaiting and (seconds_left := deadline - workflow.time()) > 0:
        failures += 1
        delay = min(retry.LEASE.delay(failures, rng=workflow.random()), seconds_left)
        summary = printable(f"Wait for the lease {call.name}, held by {reply.why}", limit=100)
        await workflow.sleep(max(delay, MIN_TIMER_SECONDS), summary=summary)
    return reply


async def _watch(run: RunState, call: LeaseCall, after_seconds: float, summary: str) -> None:
    """Have an activity check the queue for what sends no signal, such as an expiry. Return when it is time to ask."""
    await workflow.sleep(after_seconds, summary=summary)
    if run.open_leases > _MAX_WATCHES:
        return
    # It bypasses the dispatcher, where it would take the room of the steps that a holder in this saga has to run.
    with suppress(ActivityError):
        await workflow.execute_activity(
            WATCH_LEASE,
            replace(call, saga=SagaRef()),
            summary=summary,
            start_to_close_timeout=DEFAULT_TIMEOUT,
            retry_policy=retry.LEASE_CHECK.as_retry_policy(),
        )


def _deadline(timeout: timedelta | None) -> float:
    return math.inf if timeout is None else workflow.time() + timeout.total_seconds()
