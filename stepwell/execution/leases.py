"""Acquire, wait for, renew and release a saga's leases. `lease_queue.py` has the rules of the queue."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import Connection
from temporalio import activity
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from stepwell.errors import Cause, Refused
from stepwell.execution import lease_queue
from stepwell.execution.activity_wrapper import define_activity, in_transaction
from stepwell.execution.commit import LeaseExpired, SagaCommit
from stepwell.execution.lease_wakeups import idle_holders, wake
from stepwell.execution.run_step import given_up, reply_for
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.keys import lease_name_in, pending_lease, scope_in
from stepwell.protocol.messages import LeaseCall, Reply, SagaRef
from stepwell.protocol.names import WATCH_LEASE
from stepwell.store import journal, leases
from stepwell.store.journal import Entry
from stepwell.store.leases import Holder, LeaseId, Owner, Queue
from stepwell.timing import retry

_MIN_RETAKEN_TTL = timedelta(minutes=1)
# An attempt of a graph has no real timeout.
_MAX_RETAKEN_TTL = timedelta(hours=1)


@dataclass(frozen=True)
class _Check:
    """What a waiter found in the queue."""

    wait: Reply | None
    """What to wait for. It is `None` if the saga should ask again at once, since it has its turn or has no place."""
    to_wake: list[LeaseId]
    to_look_up: list[Holder]


async def lease(caller: CallingWorkflow, call: LeaseCall, *, is_polling: bool = False) -> Reply:
    """Carry out the call's action. The reply's result says whether the saga holds the lease now.

    With `is_polling`, the caller is a workflow that asks again on a timer and ignores wake-ups.
    """
    if call.action in ("acquire", "time_out", "give_up"):
        return await _acquire(caller, call, is_polling=is_polling)
    # These two do not take the saga's lock, which a slow step may hold for longer than the lease lasts.
    if call.action == "renew":
        return await in_transaction(_renew)(caller, call)
    await wake(caller.runtime, call.name, await in_transaction(_release)(caller, call))
    return Reply(False)


def watch_activity(runtime: WorkerRuntime) -> Callable[..., Any]:
    """Return the activity that checks the queue for a waiter, and ends when that should ask for the lease again.

    Each check is one attempt, which fails if the wait goes on. Between attempts nothing is held, and Temporal adds
    no events to the history for them.
    """

    async def check(caller: CallingWorkflow, call: LeaseCall) -> Reply:
        return await _check(caller, call, joins=False, checks=activity.info().attempt + 1) or Reply()

    check_once = define_activity(runtime, WATCH_LEASE, LeaseCall, check)

    @activity.defn(name=WATCH_LEASE)
    async def watch(call: LeaseCall) -> None:
        reply = await check_once(call)
        if "awaiting" in reply:
            raise ApplicationError(
                f"The lease is held by {reply['why']}"[:500],
                next_retry_delay=timedelta(seconds=reply["seconds_left"]),
                category=ApplicationErrorCategory.BENIGN,
            )

    return watch


async def retaking_expired(caller: CallingWorkflow, saga: SagaRef, run: Callable[[], Awaitable[Reply]]) -> Reply:
    """Run a step or an effect. If a lease has expired past the point of no return, take it again and start over.

    Raises:
        LeaseExpired: The saga must wait for its turn. It keeps its place in the queue while Temporal retries.
    """
    try:
        return await run()
    except LeaseExpired:
        pass

    for depth, key in enumerate(saga.leases):
        call = await _call_to_retake(caller, saga, key)
        reply = await _acquire(caller, call, is_polling=True, again=True)
        if reply.awaiting:
            # The holder may be waiting for one of the inner leases, so keeping those could deadlock.
            for inner in saga.leases[depth + 1 :]:
                await lease(caller, replace(call, key=inner, name=lease_name_in(inner), action="release"))
            raise LeaseExpired(f"the lease {call.name} ran out, and {reply.why} has it now")
    return await run()


async def _call_to_retake(caller: CallingWorkflow, saga: SagaRef, key: str) -> LeaseCall:
    entry = await run_transaction(caller.database, partial(journal.read, saga_id=caller.saga_id, key=key))
    # A worker of format 1 recorded no arguments.
    asked = entry.arguments or {"limit": 1, "ttl_seconds": 0}
    # It must outlast the attempt, even if nothing renews it.
    shortest = max(_MIN_RETAKEN_TTL, activity.info().start_to_close_timeout or _MIN_RETAKEN_TTL)
    shortest = min(shortest, _MAX_RETAKEN_TTL)
    ttl_seconds = max(asked["ttl_seconds"], shortest.total_seconds())
    return LeaseCall(saga, key, entry.name, ttl_seconds, "acquire", asked["limit"])


async def _acquire(caller: CallingWorkflow, call: LeaseCall, *, is_polling: bool, again: bool = False) -> Reply:
    while True:
        reply, to_wake = await in_transaction(partial(_take, again=again))(caller, call)
        await wake(caller.runtime, call.name, to_wake)
        # The queue is joined in a transaction of its own, since a saga that only waits has committed nothing.
        if reply := reply or await _check(caller, call, joins=True, is_polling=is_polling):
            return reply


def _take(
    connection: Connection, caller: CallingWorkflow, call: LeaseCall, *, again: bool
) -> tuple[Reply | None, list[LeaseId]]:
    """Take the lease or end the wait, and return the reply and whom to wake.

    If the saga must go on waiting, store nothing and give no reply.
    """
    leases.begin(connection)
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if not again:
        if cause := commit.stop_cause():
            return Reply(cause=cause), []
        if commit.recorded and commit.recorded.outcome != "committed":
            return reply_for(commit.recorded), []
        if commit.recorded:
            # A later run does not take it anew: another saga may have held it since this one's earlier steps.
            return _renew(connection, caller, call), []

    lease_id = LeaseId(caller.saga_id, call.key)
    queue = leases.read_queue(connection, call.name, leases.lock_queue(connection, call.name), lease_id)
    if all(holder.id != lease_id for holder in queue.holders):
        if call.action == "give_up":
            return _end_wait(commit, call, queue, given_up(call.key))
        if not lease_queue.may_take(queue, lease_id, call.limit):
            return _end_wait(commit, call, queue, _unavailable(queue)) if call.action == "time_out" else (None, [])
        leases.add_holder(connection, queue, lease_id, _owner(call), call.limit, timedelta(seconds=call.ttl_seconds))
    to_wake = lease_queue.advance(connection, queue)
    if again:
        commit.finish_unrecorded()
    else:
        commit.finish(Entry("lease", call.name, arguments=_arguments(call)))
    return Reply(True), to_wake


def _end_wait(commit: SagaCommit, call: LeaseCall, queue: Queue, cause: Cause) -> tuple[Reply, list[LeaseId]]:
    """Record that the saga does not get the lease, and take it out of the queue. Return the reply and whom to wake."""
    connection, saga_id = commit.connection, commit.saga_row.id
    leases.remove_waiter(connection, LeaseId(saga_id, call.key))
    to_wake = lease_queue.advance(connection, leases.read_queue(connection, call.name, queue.now))
    # A worker of format 1 would read any entry of a lease as having got it.
    leases.keep_older_workers_from(connection, saga_id)
    entry = Entry(
        "lease", call.name, "refused" if cause.kind == "refused" else "failed", _arguments(call), asdict(cause)
    )
    commit.finish(entry)
    return reply_for(entry), to_wake


def _unavailable(queue: Queue) -> Cause:
    holders = lease_queue.describe_holders(queue.holders, lease_queue.with_turn(queue))
    return Refused("lease_unavailable", f"{queue.name} is held by {holders}").as_cause()


def _arguments(call: LeaseCall) -> dict[str, float]:
    return {"limit": call.limit, "ttl_seconds": call.ttl_seconds}


def _owner(call: LeaseCall) -> Owner:
    # A step that takes a lease again may be in a scope inside the lease's.
    return Owner(scope_in(call.key), call.saga.message_id)


async def _check(
    caller: CallingWorkflow, call: LeaseCall, *, joins: bool, is_polling: bool = False, checks: int = 1
) -> Reply | None:
    """Check the queue for a waiter, and return what it is to wait for, if anything."""
    work = partial(_check_queue, joins=joins, is_polling=is_polling, checks=checks)
    found = await in_transaction(work)(caller, call)
    await wake(caller.runtime, call.name, found.to_wake, found.to_look_up)
    return found.wait


def _check_queue(
    connection: Connection, caller: CallingWorkflow, call: LeaseCall, *, joins: bool, is_polling: bool, checks: int
) -> _Check:
    lease_id = LeaseId(caller.saga_id, call.key)
    leases.begin(connection)
    now = leases.lock_queue(connection, call.name)
    if joins:
        leases.add_waiter(connection, call.name, lease_id, _owner(call), call.limit, is_polling=is_polling)
    if not leases.update_waiter(connection, lease_id, "waiting", now):
        return _Check(None, [], [])

    queue = leases.read_queue(connection, call.name, now)
    to_wake = [waiter for waiter in lease_queue.advance(connection, queue) if waiter != lease_id]
    turns = lease_queue.with_turn(queue)
    if lease_id in turns:
        connection.commit()
        return _Check(None, to_wake, [])

    seconds = retry.LEASE.longest if is_polling else lease_queue.seconds_until_check(queue, lease_id, checks)
    leases.update_waiter(connection, lease_id, "waiting", now + timedelta(seconds=seconds))
    connection.commit()
    holders = lease_queue.describe_holders(queue.holders, turns)
    wait = Reply(awaiting=pending_lease(call.key), seconds_left=seconds, why=holders)
    return _Check(wait, to_wake, idle_holders(queue) if lease_queue.is_next(queue, lease_id) else [])


def _renew(connection: Connection, caller: CallingWorkflow, call: LeaseCall) -> Reply:
    is_held = bool(leases.renew(connection, caller.saga_id, [call.key]))
    connection.commit()
    return Reply(is_held)


def _release(connection: Connection, caller: CallingWorkflow, call: LeaseCall) -> list[LeaseId]:
    """Give up the hold or the place in the queue, and return whom to wake."""
    lease_id = LeaseId(caller.saga_id, call.key)
    leases.begin(connection)
    leases.remove_holder(connection, lease_id)
    now = leases.lock_queue(connection, call.name)
    leases.remove_waiter(connection, lease_id)
    to_wake = lease_queue.advance(connection, leases.read_queue(connection, call.name, now))
    leases.purge(connection)
    connection.commit()
    return to_wake
