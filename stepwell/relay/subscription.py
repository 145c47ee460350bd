"""One sink of a running relay: its event types, its calls in flight, and how it backs off in an outage."""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sqlalchemy import Connection

from stepwell.relay.batch import ClaimedLane
from stepwell.relay.failures import describe_failure, requested_delay
from stepwell.relay.sink import Gone, Sink
from stepwell.store.lanes import LaneResult
from stepwell.timing.retry import SINK_OUTAGE

logger = logging.getLogger("stepwell")


class Pause(NamedTuple):
    """How long every relay must leave a sink alone, and why. Zero ends a pause, and infinity disables the sink."""

    seconds: float
    reason: str | None


@dataclass
class Subscription:
    """A named sink, the event types that are routed to it, and this relay's state of delivery to it."""

    name: str
    types: Sequence[str]
    sink: Sink
    register: Callable[[Connection], Sequence[str]] | None = None
    """Called when the relay starts. Its result replaces `types`."""
    backlogs: Sequence["Subscription"] = ()
    """The sinks in which other relays set events aside for this one's handlers. Nothing is routed to them."""
    in_flight: dict[asyncio.Task[None], list[ClaimedLane]] = field(default_factory=dict)
    """The batch that each running task is sending."""
    unsaved_reports: list[LaneResult] = field(default_factory=list)
    """The outcomes of sent lanes that are not in the database yet."""
    unsaved_pause: Pause | None = None
    """A pause that is not in the database yet, so that the other relays do not know of it."""
    consecutive_outages: int = 0
    """Failures of the whole sink in a row. Calls that were in flight together count as one."""
    total_outages: int = 0
    """Never reset, so that a call can tell whether the sink has failed since the call began."""
    reduced_concurrency: int | None = None
    """The most calls at once after an outage. It starts at one, and each call that succeeds adds one."""

    @property
    def free_slots(self) -> int:
        """The number of further batches that may be sent now."""
        return (self.reduced_concurrency or self.sink.concurrency) - len(self.in_flight)

    def record_outage(self, error: Exception, *, is_new: bool) -> None:
        """Pause the sink. `is_new` is false if a concurrent call has already recorded this outage."""
        if is_new:
            self.consecutive_outages += 1
            self.total_outages += 1
            self.reduced_concurrency = 1

        reason = describe_failure(error)
        if isinstance(error, Gone):
            seconds = math.inf
            logger.error("%s is disabled, and keeps its events until `stepwell outbox enable`: %s", self.name, reason)
        else:
            backoff = replace(SINK_OUTAGE, longest=self.sink.max_outage_delay)
            seconds = requested_delay(error) + backoff.delay(self.consecutive_outages)
            logger.warning("%s is unavailable, and is paused for %.1f s: %s", self.name, seconds, reason)
        if not self.unsaved_pause or seconds > self.unsaved_pause.seconds:
            self.unsaved_pause = Pause(seconds, reason)

    def record_success(self) -> None:
        """End the sink's outage, if it had one, and allow one more call at once."""
        if self.consecutive_outages:
            self.consecutive_outages = 0
            self.unsaved_pause = self.unsaved_pause or Pause(0, None)
        if self.reduced_concurrency:
            self.reduced_concurrency = min(self.reduced_concurrency + 1, self.sink.concurrency)
