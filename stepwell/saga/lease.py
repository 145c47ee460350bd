"""Hold a lease for the length of a block: take it, renew it and release it. `lease_wait.py` has the wait for it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import timedelta

from temporalio import workflow

from stepwell.errors import CANCELLED, Refused, StepwellError
from stepwell.protocol.keys import lease_name_in
from stepwell.protocol.messages import LeaseCall, Reply
from stepwell.protocol.names import LEASE, QUEUED_LEASE
from stepwell.saga.call_counts import MAX_KEY_LENGTH
from stepwell.saga.call_tracker import ENCLOSING_LEASES, CallTracker
from stepwell.saga.causes import ends_the_workflow, unwrap_group
from stepwell.saga.lease_wait import poll_for_lease, wait_in_queue
from stepwell.saga.tasks import start
from stepwell.text.escaping import printable

MIN_TTL = timedelta(seconds=1)
# Taking a lease reads all of its holders.
MAX_LIMIT = 10_000
_NOT_HELD = (
    "An earlier run had the lease %s, and this one repeats its block without it. Steps and effects get their recorded "
    "results, but ordinary activities and child workflows run unprotected."
)


@asynccontextmanager
async def hold_lease(
    tracker: CallTracker, name: str, ttl: timedelta, timeout: timedelta | None, limit: int = 1
) -> AsyncIterator[None]:
    """Take a lease, renew it during the block and release it afterwards, as `Saga.lease` describes."""
    enclosing = ENCLOSING_LEASES.get()
    _check_arguments(name, ttl, limit, enclosing)
    # Leases are counted under one name, or a saga's counts would grow with every name that it ever leased.
    saga, key = tracker.next_saga_ref(), f"{tracker.run.key_for('lease:')}:{name}"
    lease = _Lease(tracker, LeaseCall(saga, key, name, ttl.total_seconds(), "acquire", limit))
    raised: BaseException | None = None
    try:
        give_up = lease.give_up if lease.is_queued else None
        reply = await tracker.track(lease.acquire(timeout), cancel_on_close=True, give_up=give_up)
        tracker.record_reply(reply.cause)
        if not reply.result:
            workflow.logger.warning(_NOT_HELD, name)
        ENCLOSING_LEASES.set((*enclosing, key))
        lease.start_renewing()
        yield
    except BaseException as error:
        raised = unwrap_group(error)
        raise
    finally:
        # Any other exception comes from a cache eviction or from the garbage collector.
        if isinstance(raised, Exception | asyncio.CancelledError | workflow.ContinueAsNewError | None):
            ENCLOSING_LEASES.set(enclosing)
            releasing = lease.release()
            # A bug does not wait: it must fail this same workflow task, which discards the release. If the
            # workflow catches the exception, the release goes ahead.
            if raised is None or isinstance(raised, workflow.ContinueAsNewError) or ends_the_workflow(raised):
                await tracker.wait_unless_undoing(releasing)


def _check_arguments(name: str, ttl: timedelta, limit: int, enclosing: tuple[str, ...]) -> None:
    # A name or a limit is often made from the workflow's input, so a bad one fails the workflow and not only its task.
    if not name or name != printable(name, MAX_KEY_LENGTH):
        raise StepwellError(f"The name of a lease must be 1 to {MAX_KEY_LENGTH} printable characters.")
    if isinstance(limit, bool) or not isinstance(limit, int) or not 1 <= limit <= MAX_LIMIT:
        raise StepwellError(f"The limit of the lease {name} must be a whole number from 1 to {MAX_LIMIT:,}: {limit!r}")
    # This is refused under a higher limit too, since every holder might be waiting for a second hold.
    if name in map(lease_name_in, enclosing):
        raise StepwellError(f"This saga holds the lease {name} already, and would wait for itself.")
    if ttl < MIN_TTL:
        raise ValueError("The ttl of a lease must be at least a second.")


class _Lease:
    """The calls that one block makes for its lease."""

    def __init__(self, tracker: CallTracker, call: LeaseCall) -> None:
        self._tracker, self._call = tracker, call
        self.is_queued = workflow.patched("stepwell-lease-queue")
        """False in a run that a worker of format 1 began, which must go on making the calls that its history has."""
        self._asking: asyncio.Task[Reply] | None = None
        self._renewing: asyncio.Task[None] | None = None
        self._releasing: asyncio.Task[None] | None = None
        tracker.run.open_leases += 1
        if self.is_queued:
            # The saga or the scope may end while another of its tasks is still inside the block.
            tracker.on_close.append(self.release)

    async def acquire(self, timeout: timedelta | None) -> Reply:
        """Wait until the saga has the lease, has been refused it after `timeout`, or may not go on."""
        call = self._call
        if self.is_queued:
            reply = await wait_in_queue(self._tracker.run, call, lambda: self._ask(call, "Take the lease"), timeout)
        else:
            reply = await poll_for_lease(call, lambda: self._send(LEASE, call, "Take the lease"), timeout)
        if not reply.awaiting:
            return reply
        if not (self.is_queued or workflow.patched("stepwell-lease-timeout")):
            raise Refused("lease_unavailable", f"{call.name} is held by {reply.why}")
        # The journal decides, or a later run could get the lease after this one had gone another way.
        return await self._ask(replace(call, action="time_out"), "Stop waiting for the lease")

    async def give_up(self) -> Reply:
        """Record that the workflow has cancelled the wait, unless its outcome is decided."""
        await self._finish_asking()
        await self._ask(replace(self._call, action="give_up"), "Give up on the lease")
        # Unlike a step's result, a lease that was taken meanwhile can be given back, so the cancel always goes on.
        return Reply(cause=CANCELLED)

    def start_renewing(self) -> None:
        """Renew the lease until it is released."""
        if not self._releasing:
            self._renewing = start(self._renew(replace(self._call, saga=self._tracker.next_saga_ref(), action="renew")))

    def release(self) -> asyncio.Task[None]:
        """Start giving up the hold or the place in the queue, unless that is under way, and return the task."""
        if not self._releasing:
            self._tracker.run.open_leases -= 1
        if self._renewing:
            self._renewing.cancel()
        if not self._releasing or self._releasing.done():
            call = replace(self._call, saga=self._tracker.next_saga_ref(), action="release")
            self._releasing = start(self._release(call))
        return self._releasing

    async def _ask(self, call: LeaseCall, action: str) -> Reply:
        # A cancel leaves the call to finish, or it could take the lease or join the queue after the release.
        self._asking = asking = start(self._send(QUEUED_LEASE, call, action))
        await workflow.wait([asking])
        return asking.result()

    async def _finish_asking(self) -> None:
        if self._asking and not self._asking.done():
            await workflow.wait([self._asking])

    async def _renew(self, call: LeaseCall) -> None:
        while True:
            await workflow.sleep(call.ttl_seconds / 3, summary=printable(f"Hold the lease {call.name}", limit=100))
            reply = await self._send(LEASE, call, "Renew the lease")
            # Past the point of no return, a step takes an expired lease again, which must then be renewed.
            if not (reply.result or self.is_queued):
                return

    async def _release(self, call: LeaseCall) -> None:
        await self._finish_asking()
        await self._send(QUEUED_LEASE if self.is_queued else LEASE, call, "Release the lease")
        if self.release in self._tracker.on_close:
            self._tracker.on_close.remove(self.release)

    async def _send(self, activity: str, call: LeaseCall, action: str) -> Reply:
        summary = printable(f"{action} {call.name}", limit=100)
        return await self._tracker.run.dispatcher.call(activity, call, Reply, summary)
