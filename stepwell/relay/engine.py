"""The relay's main loop: route new events, claim the lanes that are due, send them, and save the outcomes.

A lane is the queue of one key's undelivered events for one sink. One relay at a time holds a lane, under a lease.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext, suppress
from datetime import datetime, timedelta
from functools import partial
from uuid import uuid4

from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.cloud_events import source_for
from stepwell.relay.batch import ClaimedLane, send_lanes
from stepwell.relay.cancellation import raise_if_cancelled
from stepwell.relay.failures import describe_failure
from stepwell.relay.message import Message
from stepwell.relay.subscription import Subscription
from stepwell.store import lanes
from stepwell.store.database import Database
from stepwell.timing.retry import RELAY_DATABASE_OUTAGE, RELAY_POLL, retry

# A relay that dies or freezes loses its lanes after this long. A live relay renews its leases.
LEASE = timedelta(seconds=4)
DEFAULT_RETENTION = timedelta(days=7)
DEFAULT_TRIES = 5


_MAX_EVENTS_PER_READ = 5000
_MAX_EVENTS_PER_LANE = 25
_PRUNE_INTERVAL_SECONDS = 600
_SHUTDOWN_TIMEOUT_SECONDS = 10

logger = logging.getLogger("stepwell")


class Relay:
    """Delivers the outbox's events to sinks. Any number of relays may run on one database.

    `async with relay:` runs it in the background, and `await relay.run()` runs it until it is cancelled.

    Attributes:
        outlets: The relay's subscriptions, by the name of their sink.
        tries: How many times an event may be `Undeliverable` before it becomes a dead letter.
        keep: How long delivered events stay in the outbox.
    """

    def __init__(
        self,
        database: Database,
        subscriptions: Sequence[Subscription],
        open_resources: Callable[[], AbstractAsyncContextManager[None]] = nullcontext,
    ) -> None:
        self.outlets = {subscription.name: subscription for subscription in subscriptions}
        self.tries = DEFAULT_TRIES
        self.keep = DEFAULT_RETENTION
        self._database = database
        self._open_resources = open_resources
        self._served = {
            served.name: served for subscription in subscriptions for served in (subscription, *subscription.backlogs)
        }
        self._stopping = asyncio.Event()
        self._batch_finished = asyncio.Event()
        self._leases_renewed_at = 0.0
        self._is_registered = False

    async def __aenter__(self) -> "Relay":
        async with AsyncExitStack() as stack:
            # `run` does this too, but in a task whose error would show only when the block ends.
            await stack.enter_async_context(self._open_resources())
            await self._register()
            self._task = asyncio.create_task(self.run())
            self._resources = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._resources:
            self._task.cancel()
            await asyncio.wait([self._task])
        if not self._task.cancelled():
            self._task.result()

    async def stopped(self) -> None:
        """Wait, inside `async with`, until the relay fails. Leaving the block then raises its error."""
        await asyncio.wait([self._task])

    async def run(self) -> None:
        """Deliver events until cancelled, then finish the calls in flight and release the claimed lanes.

        Raises:
            SetupError: The relay is misconfigured, as when its handlers would replace another app's, or a
                resource could not be opened.
        """
        async with self._open_resources():
            pruning = asyncio.create_task(self._prune_periodically())
            try:
                await self._poll_forever()
            finally:
                pruning.cancel()
                await self._shut_down()

    async def _register(self) -> None:
        """Store which event types each sink takes."""
        for subscription in self.outlets.values():
            if subscription.register:
                subscription.types = await run_transaction(self._database, subscription.register)
        types = {name: subscription.types for name, subscription in self.outlets.items()}
        await run_transaction(self._database, partial(lanes.register, types_by_sink=types))
        self._is_registered = True

    async def _poll_forever(self) -> None:
        async def poll() -> bool:
            raise_if_cancelled()
            self._batch_finished.clear()
            if not self._is_registered:
                await self._register()
            return await run_transaction(self._database, self._poll_once)

        def should_retry(error: Exception) -> bool:
            return not isinstance(error, SetupError)

        def log_outage(error: Exception) -> None:
            logger.warning("The relay cannot use the database, and will try again: %s", describe_failure(error))

        idle_polls = 0
        while True:
            found_work = await retry(poll, RELAY_DATABASE_OUTAGE, when=should_retry, on_retry=log_outage)
            idle_polls = 0 if found_work else idle_polls + 1
            with suppress(TimeoutError):
                async with asyncio.timeout(RELAY_POLL.delay(idle_polls + 1)):
                    await self._batch_finished.wait()

    def _poll_once(self, connection: Connection) -> bool:
        """Save finished batches and start new ones, and return whether there were any.

        This runs on the event loop, so the sending tasks go on whenever it waits for the database.
        """
        found_work = self._save_outcomes(connection)
        self._renew_leases(connection)
        for name in lanes.route(connection):
            if name in self._served:
                found_work |= self._start_batches(connection, self._served[name])
        return found_work

    def _save_outcomes(self, connection: Connection) -> bool:
        """Store the pauses and lane reports that the sending tasks left, and return whether there were reports."""
        had_reports = False
        for subscription in self._served.values():
            # A task may add a pause or a report during these writes, so only what was written is cleared.
            if pause := subscription.unsaved_pause:
                lanes.pause(connection, subscription.name, *pause)
                if subscription.unsaved_pause is pause:
                    subscription.unsaved_pause = None
            if reports := list(subscription.unsaved_reports):
                lanes.settle(connection, subscription.name, reports)
                del subscription.unsaved_reports[: len(reports)]
                had_reports = True
        return had_reports

    def _renew_leases(self, connection: Connection) -> None:
        if time.monotonic() - self._leases_renewed_at <= LEASE.total_seconds() / 4:
            return
        self._leases_renewed_at = time.monotonic()
        for subscription in self._served.values():
            if held := [claimed.lane for batch in subscription.in_flight.values() for claimed in batch]:
                lanes.renew(connection, subscription.name, held, LEASE)

    def _start_batches(self, connection: Connection, subscription: Subscription) -> bool:
        """Claim lanes that are due and start a task for each batch of them. Return whether any were due."""
        if subscription.free_slots <= 0 or subscription.unsaved_pause:
            return False
        # The count is read first, because a call may fail while the claim waits for the database.
        outages_before = subscription.total_outages
        claimed = _claim_lanes(connection, subscription)
        batch_size = subscription.sink.batch_size
        for start in range(0, len(claimed), batch_size):
            batch = claimed[start : start + batch_size]
            task = asyncio.create_task(self._send_batch(subscription, batch, outages_before))
            subscription.in_flight[task] = batch
        return bool(claimed)

    async def _send_batch(self, subscription: Subscription, batch: list[ClaimedLane], outages_before: int) -> None:
        def has_had_outage() -> bool:
            return subscription.total_outages != outages_before

        def may_send() -> bool:
            return not has_had_outage() and not self._stopping.is_set()

        sink = subscription.sink
        try:
            if outage := await send_lanes(sink, batch, may_send):
                subscription.record_outage(outage, is_new=not has_had_outage())
            elif not has_had_outage():
                subscription.record_success()
        finally:
            subscription.unsaved_reports += [claimed.report(subscription.name, sink, self.tries) for claimed in batch]
            subscription.in_flight = {task: held for task, held in subscription.in_flight.items() if held is not batch}
            self._batch_finished.set()

    async def _shut_down(self) -> None:
        self._stopping.set()
        if tasks := [task for subscription in self._served.values() for task in subscription.in_flight]:
            await asyncio.wait(tasks, timeout=_SHUTDOWN_TIMEOUT_SECONDS)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        try:
            await run_transaction(self._database, self._save_outcomes)
        except Exception as error:
            reason = describe_failure(error)
            logger.warning("The relay stops with events unmarked, which will be sent again: %s", reason)
        for subscription in self._served.values():
            await subscription.sink.close()

    async def _prune_periodically(self) -> None:
        while True:
            raise_if_cancelled()
            try:
                await prune(self._database, self.keep)
            except Exception as error:
                logger.warning("The relay could not prune the outbox: %s", describe_failure(error))
            await asyncio.sleep(_PRUNE_INTERVAL_SECONDS)


def _claim_lanes(connection: Connection, subscription: Subscription) -> list[ClaimedLane]:
    """Claim as many due lanes as the sink has room for, and read their next events."""
    sink = subscription.sink
    claims = lanes.claim(connection, subscription.name, uuid4(), subscription.free_slots * sink.batch_size, LEASE)
    if not claims:
        return []

    events_per_lane = max(1, _MAX_EVENTS_PER_READ // len(claims))
    if not sink.atomic:
        events_per_lane = min(events_per_lane, _MAX_EVENTS_PER_LANE)
    claimed = {lane.lane: ClaimedLane(lane) for lane in claims}
    for row in lanes.read(connection, subscription.name, claims, events_per_lane):
        row.headers.pop("needs", None)  # Only the routing in this database reads this header.
        source, created_at = source_for(row.aggregatetype), datetime.fromisoformat(row.created_at)
        message = Message(row.id, source, row.type, row.aggregateid, created_at, row.payload, row.headers)
        claimed[row.lane].unsent.append((row.position, message))
    return list(claimed.values())


async def prune(database: Database, older_than: timedelta, progress: Callable[[int], None] = lambda _: None) -> int:
    """Delete old delivered events in batches, and return their number. `progress` is given the running total."""
    total = 0
    after: int | None = 0
    while after is not None:
        count, after = await run_transaction(database, partial(lanes.prune, older_than=older_than, after=after))
        total += count
        progress(total)
    return total
