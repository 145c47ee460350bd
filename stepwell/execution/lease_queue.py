"""The rules of a lease's queue: whose turn it is, who must be woken, and when a waiter checks the queue again.

A release wakes the next waiter. Nothing runs when a holder or a waiter dies, so the first waiter that has no turn yet
checks the queue often. Those behind it check seldom, in case it has died too.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta

from sqlalchemy import Connection

from stepwell.store import leases
from stepwell.store.leases import Holder, LeaseId, Queue, Waiter, WaiterStatus
from stepwell.timing import retry

# A waiter is passed over only after a second wake-up. The first may have been lost, or every worker may have been down.
REMIND_AFTER = timedelta(seconds=15)
ABSENT_AFTER = timedelta(seconds=30)
_MIN_CHECK_SECONDS = 0.5
_MAX_CHECK_SECONDS = 300.0
_SHOWN_HOLDERS = 3


def with_turn(queue: Queue) -> list[LeaseId]:
    """Return the waiters that may take the lease now. The others cannot take the room that is kept for them."""
    return [waiter.id for waiter in queue.waiters[: _count_with_turn(queue, [one.limit for one in queue.waiters])]]


def may_take(queue: Queue, lease_id: LeaseId, limit: int) -> bool:
    """Return whether a saga may take the lease now, from its place in the queue or else from the back."""
    ahead = [waiter.limit for waiter in queue.waiters[: _index_of(queue, lease_id)]]
    return len(ahead) < leases.WAITERS_READ and _count_with_turn(queue, [*ahead, limit]) > len(ahead)


def is_next(queue: Queue, lease_id: LeaseId) -> bool:
    """Return whether this is the first waiter that has no turn yet."""
    return _index_of(queue, lease_id) == len(with_turn(queue))


def seconds_until_check(queue: Queue, lease_id: LeaseId, checks: int) -> float:
    """Return how long a waiter that has no turn may sleep, after checking the queue this many times in a row."""
    if places_back := _index_of(queue, lease_id) - len(with_turn(queue)):
        return min(retry.LEASE_CHECK.longest * places_back, _MAX_CHECK_SECONDS)
    return min(retry.LEASE_CHECK.delay(checks), _seconds_until_expiry(queue))


def advance(connection: Connection, queue: Queue) -> list[LeaseId]:
    """Pass over absent waiters, and mark and return those that must be woken once the transaction has committed."""

    def mark(waiter: Waiter, status: WaiterStatus) -> None:
        leases.update_waiter(connection, waiter.id, status, queue.now)

    for waiter in list(queue.waiters):
        if waiter.status == "reminded" and queue.now > waiter.due_at + ABSENT_AFTER:
            mark(waiter, "absent")
            queue.waiters.remove(waiter)

    to_wake = list(_to_wake(queue))
    for waiter, status in to_wake:
        mark(waiter, status)
    return [waiter.id for waiter, _ in to_wake]


def describe_holders(holders: Sequence[Holder], waiters_with_turn: Sequence[LeaseId]) -> str:
    """Name the sagas that hold the lease, or for which it is being kept."""
    saga_ids = [one.saga_id for one in (*(holder.id for holder in holders), *waiters_with_turn)]
    shown, others = ", ".join(saga_ids[:_SHOWN_HOLDERS]), len(saga_ids) - _SHOWN_HOLDERS
    return f"{shown} and {others} more" if others > 0 else shown


def _to_wake(queue: Queue) -> Iterator[tuple[Waiter, WaiterStatus]]:
    turns = len(with_turn(queue))
    check_within = min(retry.LEASE_CHECK.longest, _seconds_until_expiry(queue)) + _MIN_CHECK_SECONDS
    for index, waiter in enumerate(queue.waiters):
        # It has moved up to be the one that checks often, and is still in the long sleep of a place further back.
        sleeps_too_long = index == turns and (waiter.due_at - queue.now).total_seconds() > check_within
        if waiter.status == "waiting" and (index < turns or (sleeps_too_long and not waiter.is_polling)):
            yield waiter, "woken"
        elif waiter.status != "reminded" and queue.now > waiter.due_at + REMIND_AFTER:
            yield waiter, "reminded"


def _count_with_turn(queue: Queue, waiters_limits: Sequence[int]) -> int:
    """Count the waiters, from the front, that fit beside the holders. If limits differ, the lowest applies."""
    lowest = min((holder.limit for holder in queue.holders), default=math.inf)
    for count, limit in enumerate(waiters_limits):
        lowest = min(lowest, limit)
        if len(queue.holders) + count >= lowest:
            return count
    return len(waiters_limits)


def _index_of(queue: Queue, lease_id: LeaseId) -> int:
    """Return a waiter's index, or the end of the list if it is further back or has not joined."""
    return next((index for index, waiter in enumerate(queue.waiters) if waiter.id == lease_id), len(queue.waiters))


def _seconds_until_expiry(queue: Queue) -> float:
    seconds = min(((holder.expires_at - queue.now).total_seconds() for holder in queue.holders), default=math.inf)
    return max(seconds, _MIN_CHECK_SECONDS)
