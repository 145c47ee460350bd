"""Tasks inside a workflow that must outlive a cancel of whatever waits for them."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from temporalio import workflow

Result = TypeVar("Result")


def start(work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
    """Run `work` as a task that may outlive the code that waits for it."""
    task = asyncio.create_task(work)
    task.add_done_callback(retrieve_exception)
    return task


async def wait_through_cancels(task: asyncio.Task[Result]) -> Result:
    """Wait for `task` to end, however often the waiter is cancelled. Cache eviction cancels `task` too."""
    await wait_noting_cancels(task)
    return task.result()


async def wait_noting_cancels(task: asyncio.Task[Any]) -> bool:
    """Wait as `wait_through_cancels` does, and return whether the waiter was cancelled meanwhile."""
    was_cancelled = False
    while not task.done():
        try:
            await workflow.wait([task])
        except asyncio.CancelledError:
            was_cancelled = True
            uncancel_current_task()
    return was_cancelled


def uncancel_current_task() -> None:
    """Tell asyncio that the current task has handled its cancellation and goes on."""
    if task := asyncio.current_task():
        task.uncancel()


def retrieve_exception(task: asyncio.Future[Any]) -> None:
    # Otherwise asyncio logs the exception of a task that nobody waits for any more.
    if not task.cancelled():
        task.exception()
