"""Send the events of some claimed lanes, keeping each lane in order whatever fails."""

import asyncio
import logging
import re
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from stepwell.relay.backoff import backoff, scheduled
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.store.errors import describe
from stepwell.store.lanes import Lane, Report

LONGEST_LANE_WAIT = 15.0
# For a sink with a schedule. An event that causes each outage itself, as by a 504, then seldom pauses the others.
LONGEST_SCHEDULED_LANE_WAIT = 3600.0

logger = logging.getLogger("stepwell")


@dataclass
class Claimed:
    lane: Lane
    unsent: deque[tuple[int, Message]] = field(default_factory=deque)
    """With their positions."""
    delivered: list[int] = field(default_factory=list)
    error: Exception | None = None
    met_outage: bool = False
    """Whether `error` is the whole sink's, and so does not count against the event."""

    def report(self, name: str, sink: Sink, tries: int) -> Report:
        lane, error = self.lane, self.error
        if error is None:
            # A lane that was not reached keeps its counts.
            known = () if self.delivered else (0, lane.failures, lane.rejections, lane.stuck_at, lane.error)
            return Report(lane.lane, lane.claim, self.delivered, *known)
        position, message = self.unsent[0]
        failures, rejections = (lane.failures, lane.rejections) if position == lane.stuck_at else (0, 0)
        failures += 1
        wait: float | None
        if isinstance(error, Undeliverable):
            rejections += 1
            wait = None if rejections >= tries else backoff(failures, longest=LONGEST_LANE_WAIT)
        elif sink.retry_delays and not self.met_outage:
            rejections += 1
            wait = scheduled(sink.retry_delays, rejections, error)
        else:
            longest = LONGEST_SCHEDULED_LANE_WAIT if sink.retry_delays else LONGEST_LANE_WAIT
            wait = backoff(failures, longest=longest, error=error)
        why = f"event {message.id}: {explain(error)}"
        if wait is None:
            logger.error("A dead letter for %s, which holds up the key %r: %s", name, message.key, why)
        return Report(lane.lane, lane.claim, self.delivered, wait, failures, rejections, position, why)


async def send_lanes(sink: Sink, lanes: Sequence[Claimed], may_send: Callable[[], bool]) -> Exception | None:
    """Gives the error, if the sink as a whole failed.

    A lane's next event goes only when the one before is acknowledged, so a batch that fails in part cannot reorder.
    """
    while may_send() and (open_lanes := [lane for lane in lanes if lane.unsent and not lane.error]):
        counts = [len(lane.unsent) if sink.atomic and not lane.lane.rejections else 1 for lane in open_lanes]
        wave = sorted(
            lane.unsent[place] for lane, count in zip(open_lanes, counts, strict=True) for place in range(count)
        )
        try:
            errors = await _send(sink, [message for _, message in wave])
        except Exception as outage:
            for lane in open_lanes:
                lane.error, lane.met_outage = outage, True
            return outage
        for lane, count in zip(open_lanes, counts, strict=True):
            for _ in range(count):
                if error := errors.get(lane.unsent[0][1].id):
                    lane.error = error
                    break
                lane.delivered.append(lane.unsent.popleft()[0])
    return None


async def _send(sink: Sink, messages: Sequence[Message]) -> Mapping[str, Exception]:
    try:
        async with asyncio.timeout(sink.timeout) as deadline:
            return await sink.send(messages) or {}
    except TimeoutError:
        if not deadline.expired():
            raise
        late = Unavailable(f"no answer within {sink.timeout:g} s")
        if sink.batch_size > 1:
            raise late from None
        return {messages[0].id: late}  # it may be only this key that is slow
    except Undeliverable as error:
        if len(messages) == 1:
            return {messages[0].id: error}
    # One of them is to blame, and the sink has not said which.
    errors: dict[str, Exception] = {}
    failed_keys = set[str]()
    for message in messages:
        if message.key not in failed_keys and (failed := await _send(sink, [message])):
            errors |= failed
            failed_keys.add(message.key)
    return errors


def explain(error: BaseException) -> str:
    return re.sub(r"^(Undeliverable|Unavailable|Gone|HandlersFailed): ", "", describe(error))
