"""Send one batch of events, keeping each key's events in order whatever fails.

A lane is the queue of one key's undelivered events for one sink. A batch is the lanes that share calls of `Sink.send`.
"""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from stepwell.relay.failures import describe_failure, requested_delay
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.store.lanes import Lane, LaneResult
from stepwell.timing.retry import DELIVERY, DELIVERY_IN_OUTAGE

logger = logging.getLogger("stepwell")


@dataclass
class ClaimedLane:
    """A lane that this relay has claimed, and the progress of sending its events."""

    lane: Lane
    unsent: deque[tuple[int, Message]] = field(default_factory=deque)
    """The events still to send, each with its position in the outbox."""
    delivered: list[int] = field(default_factory=list)
    """The positions of the events that the sink has acknowledged."""
    error: Exception | None = None
    """Why the first unsent event failed."""
    is_outage: bool = False
    """Whether the whole sink failed, in which case `error` does not count against the event."""

    def report(self, sink_name: str, sink: Sink, max_tries: int) -> LaneResult:
        """Return what to store about the lane: which events were delivered, and when to retry one that failed."""
        lane, error = self.lane, self.error
        if error is None and self.delivered:
            return LaneResult(lane.lane, lane.claim, self.delivered)
        if error is None:
            # Nothing was sent, so the lane keeps its counts.
            return LaneResult(lane.lane, lane.claim, [], 0, lane.failures, lane.rejections, lane.stuck_at, lane.error)

        position, message = self.unsent[0]
        failures, rejections = (lane.failures, lane.rejections) if position == lane.stuck_at else (0, 0)
        failures += 1
        delay: float | None
        if isinstance(error, Undeliverable):
            rejections += 1
            delay = None if rejections >= max_tries else DELIVERY.delay(failures)
        elif sink.retry_delays and not self.is_outage:
            rejections += 1
            delay = _scheduled_delay(sink.retry_delays, rejections, error)
        else:
            backoff = DELIVERY_IN_OUTAGE if sink.retry_delays else DELIVERY
            delay = requested_delay(error) + backoff.delay(failures)

        reason = f"event {message.id}: {describe_failure(error)}"
        if delay is None:
            logger.error("A dead letter for %s, which holds up the key %r: %s", sink_name, message.key, reason)
        return LaneResult(lane.lane, lane.claim, self.delivered, delay, failures, rejections, position, reason)


def _scheduled_delay(schedule: Sequence[float], failures: int, error: Exception) -> float | None:
    """Return the schedule's delay after this many failures, with jitter, or `None` once the schedule is used up."""
    if failures > len(schedule):
        return None
    return max(requested_delay(error), schedule[failures - 1]) * random.uniform(1, 1.2)


async def send_lanes(sink: Sink, lanes: Sequence[ClaimedLane], may_send: Callable[[], bool]) -> Exception | None:
    """Send the lanes' events, record the progress in each lane, and return the error if the whole sink failed.

    A lane's next event is sent only after the one before it is acknowledged, so a partial failure cannot reorder them.
    """
    while may_send() and (open_lanes := [lane for lane in lanes if lane.unsent and not lane.error]):
        counts = [(lane, _events_per_call(sink, lane)) for lane in open_lanes]
        by_position = sorted(lane.unsent[index] for lane, count in counts for index in range(count))
        try:
            errors = await _send(sink, [message for _, message in by_position])
        except Exception as outage:
            for lane in open_lanes:
                lane.error, lane.is_outage = outage, True
            return outage

        for lane, count in counts:
            for _ in range(count):
                position, message = lane.unsent[0]
                if error := errors.get(message.id):
                    lane.error = error
                    break
                lane.unsent.popleft()
                lane.delivered.append(position)
    return None


def _events_per_call(sink: Sink, claimed: ClaimedLane) -> int:
    return len(claimed.unsent) if sink.atomic and not claimed.lane.rejections else 1


async def _send(sink: Sink, messages: Sequence[Message]) -> Mapping[str, Exception]:
    """Call the sink, and return the errors of single events by id. Raise if the whole sink failed."""
    try:
        async with asyncio.timeout(sink.timeout) as deadline:
            return await sink.send(messages) or {}
    except TimeoutError:
        if not deadline.expired():
            raise
        timed_out = Unavailable(f"no answer within {sink.timeout:g} s")
        if sink.batch_size > 1:
            raise timed_out from None
        # The call had one key, and perhaps only that key is slow.
        return {messages[0].id: timed_out}
    except Undeliverable as error:
        if len(messages) == 1:
            return {messages[0].id: error}
    return await _send_singly(sink, messages)


async def _send_singly(sink: Sink, messages: Sequence[Message]) -> Mapping[str, Exception]:
    """Find the bad events in a batch that the sink rejected without saying which event was to blame."""
    errors: dict[str, Exception] = {}
    failed_keys = set[str]()
    for message in messages:
        if message.key not in failed_keys and (failed := await _send(sink, [message])):
            errors |= failed
            failed_keys.add(message.key)
    return errors
