"""Keep a saga's activities within Temporal's limits, by queueing calls inside the workflow."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pydantic_core import to_json
from temporalio import workflow

from stepwell.errors import StepwellError
from stepwell.protocol.messages import AskCall, DispatchCall, MirrorCall, RequestCall, StepCall, saga_of
from stepwell.protocol.names import BEGIN_UNDO, CONFIRM, LEASE
from stepwell.protocol.values import MAX_BYTES, SIZE_LIMIT

# Temporal allows 2,000 pending activities. The rest is left to the workflow's own, and to cancelled ones that linger.
MAX_IN_FLIGHT = 200
# The activities that one workflow task starts go to Temporal in one message of at most 4 MB, with its local results.
MAX_BYTES_IN_FLIGHT = 1_500_000
_MAX_PAYLOAD_BYTES = 2 * 1024 * 1024
# Object storage takes whatever is larger out of the history.
_MAX_BYTES_WITH_STORAGE = 256 * 1024
# A cancel must get past calls that keep failing, and a lease must not run out behind them.
_NEVER_QUEUED = (BEGIN_UNDO, CONFIRM, LEASE)


class CallQueue:
    """Limits the number and the size of the activities in flight, and admits waiting calls in order of arrival.

    The limits decide what a history holds, so changing one takes a new patch id.
    """

    def __init__(self) -> None:
        self._in_flight = self._bytes = 0
        self._waiting: deque[tuple[asyncio.Future[None], int]] = deque()

    @asynccontextmanager
    async def slot(self, activity: str, call: object) -> AsyncIterator[None]:
        """Wait for room for a call, and hold it. Raise `StepwellError` if the call is too large for Temporal."""
        size = _size_of(call)
        saga = saga_of(call)
        size_with_input = size + (len(saga.start.input or "") if saga and saga.start else 0)
        if size_with_input > _MAX_PAYLOAD_BYTES and workflow.patched("stepwell-call-queue"):
            raise StepwellError(
                f"The call of {activity} has {size_with_input:,} bytes, and Temporal takes 2 MiB at most. "
                "Send less at once, or turn on object storage."
            )
        must_wait = activity not in _NEVER_QUEUED and (self._waiting or not self._has_room(size))
        if must_wait and workflow.patched("stepwell-call-queue"):
            await self._wait(size)
        else:
            self._admit(size)
        try:
            yield
        finally:
            self._release(size)

    async def _wait(self, size: int) -> None:
        admitted: asyncio.Future[None] = asyncio.Future()
        self._waiting.append((admitted, size))
        try:
            await admitted
        except asyncio.CancelledError:
            if admitted.cancelled():
                self._admit_waiting()
            else:
                self._release(size)
            raise

    def _has_room(self, size: int) -> bool:
        fits = self._in_flight < MAX_IN_FLIGHT and self._bytes + size <= MAX_BYTES_IN_FLIGHT
        return fits or not self._in_flight

    def _admit(self, size: int) -> None:
        self._in_flight += 1
        self._bytes += size

    def _release(self, size: int) -> None:
        self._in_flight -= 1
        self._bytes -= size
        self._admit_waiting()

    def _admit_waiting(self) -> None:
        while self._waiting:
            admitted, size = self._waiting[0]
            if not admitted.cancelled():
                if not self._has_room(size):
                    return
                self._admit(size)
                admitted.set_result(None)
            self._waiting.popleft()


def _size_of(call: object) -> int:
    """Return the size of a call's user values alone, so that a field added later does not change a replay."""
    match call:
        case StepCall():
            values: object = [call.args, call.notes]
        case MirrorCall():
            values = [call.update, call.notes]
        case AskCall():
            values = call.subject
        case RequestCall():
            values = [call.event.data, call.undo and call.undo.data]
        case DispatchCall():
            values = [request.event.data for request in call.requests]
        case _:
            return 0
    size = len(to_json(values))
    return size if SIZE_LIMIT.get() == MAX_BYTES else min(size, _MAX_BYTES_WITH_STORAGE)
