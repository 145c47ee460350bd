"""Limit long work to half a core, by pausing for as long as it has just computed.

Moving the work to a thread is not enough: while the thread computes, the event loop has to wait for the GIL after each
of its system calls.
"""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from stepwell.timing.blocking import sleep

Item = TypeVar("Item")

_SLICE_SECONDS = 0.002
# Pauses are capped because, on the event loop, the thread's CPU clock also counts the work of other tasks.
_MAX_PAUSE_SECONDS = 0.1


@dataclass
class _Throttle:
    """The state of one `throttling` block."""

    cpu_at_last_pause: float | None = None
    is_cancelled: bool = False


_THROTTLE: ContextVar[_Throttle] = ContextVar("stepwell_throttle")


@contextmanager
def throttling() -> Iterator[None]:
    """Turn on `pause_if_due` for the work that this block starts.

    Work that outlives the block is cancelled at its next call of `pause_if_due`.
    """
    token = _THROTTLE.set(throttle := _Throttle())
    try:
        yield
    finally:
        throttle.is_cancelled = True
        _THROTTLE.reset(token)


def pause_if_due(after_seconds: float = _SLICE_SECONDS) -> None:
    """Pause if the work has used `after_seconds` of CPU time since its last pause.

    Call this between small pieces of work, on a thread or in `Database.run`. Outside `throttling` it does nothing.
    """
    if not (throttle := _THROTTLE.get(None)):
        return
    if throttle.is_cancelled:
        raise CancelledError
    if throttle.cpu_at_last_pause is not None:
        if (used := time.thread_time() - throttle.cpu_at_last_pause) < after_seconds:
            return
        sleep(min(used, _MAX_PAUSE_SECONDS))
    throttle.cpu_at_last_pause = time.thread_time()


def throttled(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, calling `pause_if_due` before each."""
    for item in items:
        pause_if_due()
        yield item
