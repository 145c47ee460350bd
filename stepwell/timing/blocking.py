"""Blocking calls for synchronous code that may be running on the event loop, inside SQLAlchemy's `run_sync`."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy.util import await_
from sqlalchemy.util.concurrency import in_greenlet

Result = TypeVar("Result")


def run_blocking(call: Callable[[], Result]) -> Result:
    """Make a blocking call. Inside `run_sync` it runs on a thread, so that it does not block the event loop."""
    return await_(asyncio.to_thread(call)) if in_greenlet() else call()


def sleep(seconds: float) -> None:
    """Sleep. Inside `run_sync` this yields to the event loop instead of blocking it."""
    if in_greenlet():
        await_(asyncio.sleep(seconds))
    else:
        time.sleep(seconds)
