"""Heartbeats of Stepwell's activities, and of the user's steps and effects that run inside them."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

from temporalio import activity, worker

from stepwell.execution.receipts import KnownCommits
from stepwell.store.database import EVENT_LOOP

_HEARTBEATS_PER_TIMEOUT = 8

_KNOWN_COMMITS: ContextVar[KnownCommits | None] = ContextVar("stepwell_known_commits", default=None)


@contextmanager
def heartbeating(timeout: timedelta | None, known: KnownCommits | None) -> Iterator[None]:
    """Heartbeat in the background for as long as the block lasts, if the activity has a heartbeat timeout."""
    if not timeout:
        yield
        return

    async def beat() -> None:
        while True:
            # It sleeps first, so that a quick activity costs the server no heartbeat.
            await asyncio.sleep(timeout.total_seconds() / _HEARTBEATS_PER_TIMEOUT)
            activity.heartbeat()

    _KNOWN_COMMITS.set(known)
    task = asyncio.create_task(beat())
    try:
        yield
    finally:
        task.cancel()


class ThreadSafeHeartbeats(worker.Interceptor):
    """Lets a plain `def` step or effect call `activity.heartbeat()`, and keeps an effect's receipt in each heartbeat.

    Such a function runs on a thread of an async activity, whose heartbeats the SDK takes only on the event loop.
    """

    def intercept_activity(self, next: worker.ActivityInboundInterceptor) -> worker.ActivityInboundInterceptor:
        return _Inbound(next)


class _Inbound(worker.ActivityInboundInterceptor):
    def init(self, outbound: worker.ActivityOutboundInterceptor) -> None:
        super().init(_Outbound(outbound))


class _Outbound(worker.ActivityOutboundInterceptor):
    def heartbeat(self, *details: Any) -> None:
        # Temporal keeps only the latest details, and after a failover the receipt may be the one record of a send.
        if (known := _KNOWN_COMMITS.get()) and (receipt := known.heartbeat_details()):
            details = tuple(receipt)
        if loop := EVENT_LOOP.get(None):
            loop.call_soon_threadsafe(self.next.heartbeat, *details)
        else:
            self.next.heartbeat(*details)
