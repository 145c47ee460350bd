"""Wait for a condition that nothing announces."""

import asyncio
import inspect
import time
from collections.abc import Callable
from typing import Any


async def poll(condition: Callable[[], Any], *, every: float, within: float | None = None) -> Any:
    """Call `condition`, which may be async, until it returns a true value, and return that value.

    Return `None` once `within` seconds have passed. A call that is under way is never cancelled.
    """
    started = time.monotonic()
    while True:
        value = condition()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        if within is not None and time.monotonic() - started > within:
            return None
        await asyncio.sleep(every)
