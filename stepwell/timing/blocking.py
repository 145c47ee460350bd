"""Slow calls from code that may be running on the event loop, inside SQLAlchemy's `run_sync`."""

import asyncio
import time
from collections.abc import Callable
from typing import TypeVar

from sqlalchemy.util import await_
from sqlalchemy.util.concurrency import in_greenlet

Result = TypeVar("Result")


def off_the_loop(call: Callable[[], Result]) -> Result:
    return await_(asyncio.to_thread(call)) if in_greenlet() else call()


def sleep(seconds: float) -> None:
    if in_greenlet():
        await_(asyncio.sleep(seconds))
    else:
        time.sleep(seconds)
