"""The relay: route new events, claim the lanes that are due, send them, and settle what came of it."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from uuid import uuid4

from sqlalchemy import Connection

from stepwell.definitions.event import source_for
from stepwell.errors import SetupError
from stepwell.execution.transactions import attempt
from stepwell.relay.backoff import backoff, keep_going
from stepwell.relay.batch import Claimed, explain, send_lanes
from stepwell.relay.message import Message
from stepwell.relay.sink import Gone, Sink
from stepwell.store import lanes
from stepwell.store.database import Database
from stepwell.store.lanes import Report

# A relay that dies or freezes loses its lanes after this long. One that is alive renews them.
LEASE = timedelta(seconds=4)
KEEP_DELIVERED = timedelta(days=7)
TRIES = 5

# It polls, because NOTIFY in a business transaction would make all such commits take turns.
_QUICKEST_POLL, _SLOWEST_POLL = 0.01, 0.4
_EVENTS_AT_ONCE = 5000
_PRUNE_EVERY_SECONDS = 600
_FINISHING_SECONDS = 10

logger = logging.getLogger("stepwell")


@dataclass
class Outlet:
    """A sink, and what this relay has in hand for it."""

    name: str
    types: Sequence[str]
    sink: Sink
    register: Callable[[Connection], Sequence[str]] | None = None
    """Called when the relay starts. It gives the types."""
    kept: Sequence["Outlet"] = ()
    """The sinks in which other relays keep what they cannot deliver for this one. Nothing is routed to them."""
    sending: dict[asyncio.Task[None], list[Claimed]] = field(default_factory=dict)
    reports: list[Report] = field(default_factory=list)
    outages: int = 0
    """Failures of the whole sink in a row. Calls that were in flight together count as one."""
    pause_count: int = 0
    """Incremented with `outages` and never reset, so that a call can tell whether the sink failed after it began."""
    allowed_calls: int | None = None
    """After an outage, the most calls at once. It starts at one, and each call that gets through adds one."""
    pause: tuple[float, str | None] | None = None
    """What the other relays have yet to be told. An infinite pause disables the sink."""


class Relay:
    """Any number may run on one database. `async with relay:` runs it in the background; `run` until cancelled."""

    def __init__(self, database: Database, outlets: Sequence[Outlet]) -> None:
        self.outlets = {outlet.name: outlet for outlet in outlets}
        self._served = {one.name: one for outlet in outlets for one in (outlet, *outlet.kept)}
        self.tries = TRIES
        self.keep = KEEP_DELIVERED
        self._database = database
        self._stopping = asyncio.Event()
        self._news = asyncio.Event()
        self._renewed_at = 0.0
        self._is_registered = False

    async def __aenter__(self) -> "Relay":
        await self._register()
        self._running = asyncio.create_task(self.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._running.cancel()
        await asyncio.wait([self._running])
        if not self._running.cancelled():
            self._running.result()

    async def stopped(self) -> None:
        """Inside `async with`: returns only if the relay has failed."""
        await asyncio.wait([self._running])

    async def run(self) -> None:
        """When cancelled, it finishes the calls in flight and gives its lanes back."""
        pruning = asyncio.create_task(self._prune_now_and_then())
        try:
            await self._poll()
        finally:
            pruning.cancel()
            await self._finish()

    async def _register(self) -> None:
        for outlet in self.outlets.values():
            if outlet.register:
                outlet.types = await attempt(self._database, outlet.register)
        types = {name: outlet.types for name, outlet in self.outlets.items()}
        await attempt(self._database, partial(lanes.register, types_by_sink=types))
        self._is_registered = True

    async def _poll(self) -> None:
        interval, failures = _QUICKEST_POLL, 0
        while keep_going():
            self._news.clear()
            try:
                if not self._is_registered:
                    await self._register()
                busy = await attempt(self._database, self._tick)
            except SetupError:
                raise
            except Exception as error:
                failures += 1
                logger.warning("The relay cannot use the database, and will try again: %s", explain(error))
                await asyncio.sleep(backoff(failures, longest=2))
                continue
            failures, interval = 0, _QUICKEST_POLL if busy else min(_SLOWEST_POLL, interval * 1.15)
            with suppress(TimeoutError):
                async with asyncio.timeout(interval):
                    await self._news.wait()

    def _tick(self, connection: Connection) -> bool:
        """Runs on the event loop, which goes on with the sends while it waits for the database."""
        busy = self._settle(connection)
        if time.monotonic() - self._renewed_at > LEASE.total_seconds() / 4:
            self._renewed_at = time.monotonic()
            for outlet in self._served.values():
                if held := [claimed.lane for batch in outlet.sending.values() for claimed in batch]:
                    lanes.renew(connection, outlet.name, held, LEASE)
        for name in lanes.route(connection):
            if name in self._served:
                busy |= self._claim(connection, self._served[name])
        return busy

    def _settle(self, connection: Connection) -> bool:
        settled = False
        for outlet in self._served.values():
            if pause := outlet.pause:
                lanes.pause(connection, outlet.name, *pause)
                outlet.pause = None if outlet.pause is pause else outlet.pause
            if reports := list(outlet.reports):
                lanes.settle(connection, outlet.name, reports)
                del outlet.reports[: len(reports)]
                settled = True
        return settled

    def _claim(self, connection: Connection, outlet: Outlet) -> bool:
        sink = outlet.sink
        room = (outlet.allowed_calls or sink.concurrency) - len(outlet.sending)
        if room <= 0 or outlet.pause:
            return False
        pause_count = outlet.pause_count  # now, since a call may fail while this waits for the database
        claims = lanes.claim(connection, outlet.name, uuid4(), room * sink.batch_size, LEASE)
        if not claims:
            return False
        claimed = {lane.lane: Claimed(lane) for lane in claims}
        per_lane = max(1, min(_EVENTS_AT_ONCE // len(claims), _EVENTS_AT_ONCE if sink.atomic else 25))
        for due in lanes.read(connection, outlet.name, claims, per_lane):
            due.headers.pop("needs", None)
            source, at = source_for(due.aggregatetype), datetime.fromisoformat(due.created_at)
            message = Message(due.id, source, due.type, due.aggregateid, at, due.payload, due.headers)
            claimed[due.lane].unsent.append((due.position, message))
        waiting = list(claimed.values())
        for start in range(0, len(waiting), sink.batch_size):
            batch = waiting[start : start + sink.batch_size]
            outlet.sending[asyncio.create_task(self._send(outlet, batch, pause_count))] = batch
        return True

    async def _send(self, outlet: Outlet, batch: list[Claimed], pause_count: int) -> None:
        def is_unpaused() -> bool:
            return outlet.pause_count == pause_count

        try:
            outage = await send_lanes(outlet.sink, batch, lambda: is_unpaused() and not self._stopping.is_set())
            if outage:
                _record_outage(outlet, outage, is_new=is_unpaused())
            elif is_unpaused():
                _record_success(outlet)
        finally:
            outlet.reports += [claimed.report(outlet.name, outlet.sink, self.tries) for claimed in batch]
            outlet.sending = {task: held for task, held in outlet.sending.items() if held is not batch}
            self._news.set()

    async def _finish(self) -> None:
        self._stopping.set()
        if sending := [task for outlet in self._served.values() for task in outlet.sending]:
            await asyncio.wait(sending, timeout=_FINISHING_SECONDS)
            for task in sending:
                task.cancel()
            await asyncio.wait(sending)
        try:
            await attempt(self._database, self._settle)
        except Exception as error:
            logger.warning("The relay stops with events unmarked, which will be sent again: %s", explain(error))
        for outlet in self._served.values():
            await outlet.sink.close()

    async def _prune_now_and_then(self) -> None:
        while keep_going():
            try:
                await prune(self._database, self.keep)
            except Exception as error:
                logger.warning("The relay could not prune the outbox: %s", explain(error))
            await asyncio.sleep(_PRUNE_EVERY_SECONDS)


def _record_outage(outlet: Outlet, outage: Exception, *, is_new: bool) -> None:
    if is_new:
        outlet.outages += 1
        outlet.pause_count += 1
        outlet.allowed_calls = 1
    why = explain(outage)
    if isinstance(outage, Gone):
        seconds = math.inf
        logger.error("%s is disabled, and keeps its events until `stepwell outbox enable`: %s", outlet.name, why)
    else:
        seconds = backoff(outlet.outages, longest=outlet.sink.longest_pause, error=outage)
        logger.warning("%s is unavailable, and is paused for %.1f s: %s", outlet.name, seconds, why)
    if not outlet.pause or seconds > outlet.pause[0]:
        outlet.pause = (seconds, why)


def _record_success(outlet: Outlet) -> None:
    if outlet.outages:
        outlet.outages, outlet.pause = 0, outlet.pause or (0, None)
    if outlet.allowed_calls:
        outlet.allowed_calls = min(outlet.allowed_calls + 1, outlet.sink.concurrency)


async def prune(database: Database, older_than: timedelta, progress: Callable[[int], None] = lambda _: None) -> int:
    """Delete the delivered events that are older than this, in batches. Gives how many."""
    total = 0
    after: int | None = 0
    while after is not None:
        count, after = await attempt(database, partial(lanes.prune, older_than=older_than, after=after))
        total += count
        progress(total)
    return total
