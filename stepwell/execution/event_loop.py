"""Reach the worker's event loop from the thread of a plain node or tool, or from an event loop that it has started."""

import asyncio
import concurrent.futures
from collections.abc import Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")


async def await_on(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Result]) -> Result:
    """Await `work` on this loop, whichever loop the caller is on."""
    if asyncio.get_running_loop() is loop:
        return await work
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


def block_on(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Result], mistake: str) -> Result:
    """Run `work` on this loop, and wait for it. On the loop's own thread, raise a `TypeError` that says `mistake`."""
    try:
        is_on_loop = asyncio.get_running_loop() is loop
    except RuntimeError:
        is_on_loop = False
    if is_on_loop:
        work.close()
        raise TypeError(mistake)
    try:
        return asyncio.run_coroutine_threadsafe(work, loop).result()
    except concurrent.futures.CancelledError:
        # Unlike the error that was caught, this one passes through a node's `except Exception`.
        raise asyncio.CancelledError from None
