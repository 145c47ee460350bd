"""When to try again: the one backoff formula, the one retry loop, and every policy that Stepwell uses with them."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

from temporalio.common import RetryPolicy

Result = TypeVar("Result")

# A server that asks for a longer wait than this is asked again sooner.
LONGEST_RETRY_AFTER = 24 * 3600.0
# Past this many failures every delay is at its cap, and a larger power could overflow.
_MOST_DOUBLINGS = 64


@dataclass(frozen=True)
class Backoff:
    """Delays that grow exponentially, in seconds.

    Attributes:
        first: The delay after the first failure.
        longest: The cap on the delay.
        factor: What each further failure multiplies the delay by.
        jitter: The largest share of a delay that is taken off at random, so that clients do not retry in step.
    """

    first: float
    longest: float
    factor: float = 2
    jitter: float = 0

    def delay(self, failures: int, *, retry_after: float | None = None, rng: random.Random | None = None) -> float:
        """Return the seconds to wait after this many failures in a row, and at least what a server asked for.

        Workflow code must pass `workflow.random()` as `rng` if the policy has jitter.
        """
        delay = min(self.first * self.factor ** min(failures - 1, _MOST_DOUBLINGS), self.longest)
        if self.jitter:
            delay *= (rng or random).uniform(1 - self.jitter, 1)
        return max(delay, min(retry_after or 0, LONGEST_RETRY_AFTER))

    def as_retry_policy(self) -> RetryPolicy:
        """Return the same delays as a Temporal retry policy, with no limit on attempts."""
        return RetryPolicy(timedelta(seconds=self.first), self.factor, timedelta(seconds=self.longest))


ACTIVITY = Backoff(0.25, 10)
"""Between Temporal's attempts of a step, an undo or any other of Stepwell's activities."""
CONFLICT = Backoff(0.003, 0.4, jitter=1)
"""Between tries of a transaction that lost a race, within one attempt of an activity."""
EFFECT = Backoff(0.25, 600)
"""Between attempts of an effect."""
LEASE = Backoff(0.1, 30, factor=1.5, jitter=0.5)
"""Between the tries at a lease of a workflow run that a worker of format 1 began."""
LEASE_CHECK = Backoff(2, 15, factor=1.5)
"""Between the checks that a lease's next waiter makes for a holder or a waiter that has died."""
THREAD_CHECK = Backoff(0.1, 3, factor=1.3)
"""Between a graph's checks of whether it has its turn on a thread."""
STREAM_POLL = Backoff(0.03, 0.5, factor=1.2)
"""Between a follower's polls of a stream that has nothing new."""
SUBTASK_UNDO = Backoff(1, 600)
"""Between tries at undoing a subtask whose workflow id is in use."""
DATABASE_OUTAGE = Backoff(0.2, 0.5)
"""Between tries of work that Temporal will not retry, while the database is away."""
STARTUP = Backoff(1, 1)
"""Between tries at reaching a server while a process starts."""
DELIVERY = Backoff(0.2, 15, jitter=0.5)
"""Between tries at delivering an event."""
DELIVERY_IN_OUTAGE = Backoff(0.2, 3600, jitter=0.5)
"""Between tries of an event during an outage of a sink that has `retry_delays`.

The cap is high so that an event that causes each outage itself, as by a 504, seldom pauses the other keys.
"""
BROKER_OUTAGE = Backoff(0.2, 5, jitter=0.5)
"""Between a consumer's tries at reaching its broker."""
CONSUMED_EVENT = Backoff(0.2, 10, jitter=0.5)
"""Between a consumer's tries at an event whose handler fails."""
RELAY_POLL = Backoff(0.01, 0.4, factor=1.15)
"""Between an idle relay's polls. It polls, because NOTIFY would make all business transactions' commits take turns."""
RELAY_DATABASE_OUTAGE = Backoff(0.2, 2, jitter=0.5)
"""Between a relay's tries at using the database."""
SINK_OUTAGE = Backoff(0.2, 5, jitter=0.5)
"""Between the calls that find out whether a sink is back. A sink's `max_outage_delay` replaces the cap."""


async def retry(
    work: Callable[[], Awaitable[Result]],
    backoff: Backoff,
    *,
    when: Callable[[Exception], bool],
    attempts: int | None = None,
    within: float | None = None,
    on_retry: Callable[[Exception], object] | None = None,
) -> Result:
    """Call `work` until it returns.

    Args:
        work: Makes one attempt.
        backoff: The delays between attempts.
        when: Says whether an error is worth another attempt.
        attempts: The most attempts to make. By default there is no limit.
        within: The seconds after which no further attempt is made. By default there is no limit.
        on_retry: Is given each error that is retried, before the delay.

    Raises:
        Exception: The first error that is not retried.
    """
    started, failures = time.monotonic(), 0
    while True:
        try:
            return await work()
        except Exception as error:
            failures += 1
            is_too_late = within is not None and time.monotonic() - started > within
            if not when(error) or failures == attempts or is_too_late:
                raise
            if on_retry:
                on_retry(error)
        await asyncio.sleep(backoff.delay(failures))
