"""Send the workflow's input with a saga's calls until one of them has committed it. A recovery needs it to resume.

The first call always has it, but may commit nothing, as when it waits for a lease or is still being retried.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from pydantic_core import to_json

from stepwell.protocol.messages import Start, saga_of, with_saga
from stepwell.protocol.names import RECEIPT_FIELD

# Calls that overlap each have a copy, up to this much in all. Of a larger input, one copy is in flight at a time.
_MAX_BYTES_IN_FLIGHT = 200_000
# A call must stay within Temporal's payload limit of 2 MiB, also once it is encrypted.
_MAX_CALL_BYTES = 1_500_000


class UnstoredInput:
    """The workflow's input, for as long as no reply has shown that the database has it."""

    def __init__(self) -> None:
        self._start: Start | None = None
        self._bytes_in_flight = 0

    def repeat_until_stored(self, start: Start | None) -> None:
        """Begin adding the input in `start` to calls."""
        self._start = start

    @contextmanager
    def added_to(self, call: object) -> Iterator[object]:
        """Give the call to send, with the input if that is still needed and there is room. Send it in the block."""
        saga, start = saga_of(call), self._start
        if saga and start and start.input and not _size_of_input(call) and self._has_room(call, len(start.input)):
            call = with_saga(call, replace(saga, start=start))
        size = _size_of_input(call)
        self._bytes_in_flight += size
        try:
            yield call
        finally:
            self._bytes_in_flight -= size

    def record(self, call: object, reply: dict[str, Any]) -> None:
        """Stop adding the input if this call had it and has committed, in this attempt or an earlier one."""
        receipt = reply.get(RECEIPT_FIELD)
        if receipt and _size_of_input(call) and (receipt.get("keys") or not reply.get("awaiting")):
            self._start = None

    def _has_room(self, call: object, size: int) -> bool:
        if self._bytes_in_flight and self._bytes_in_flight + size > _MAX_BYTES_IN_FLIGHT:
            return False
        return len(to_json(call)) + size <= _MAX_CALL_BYTES


def _size_of_input(call: object) -> int:
    saga = saga_of(call)
    return len(saga.start.input or "") if saga and saga.start else 0
