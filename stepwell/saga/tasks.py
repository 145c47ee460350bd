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
    while not task.done():
        try:
            await workflow.wait([task])
        except asyncio.CancelledError:
            uncancel_current_task()
    return task.result()


async def wait_noting_cancels(task: asyncio.Task[Any]) -> bool:
    """Wait for `task` to end, and return whether the waiter was cancelled meanwhile, which it must then act on."""
    was_cancelled = False
    while not task.done():
        try:
            await workflow.wait([task])
        except asyncio.CancelledError:
            if was_cancelled:
                uncancel_current_task()
            was_cancelled = True
    return was_cancelled


class PostponedCancels:
    """The cancels of tasks that came too late for the call that they interrupted, and are raised after it.

    One is dropped if whoever asked for it has taken it back by then, as `asyncio.timeout` does when its block ends.
    """

    def __init__(self) -> None:
        self._counts: dict[asyncio.Task[Any], int] = {}

    def postpone(self) -> None:
        """Cancel the current task again when it next waits, unless `take` comes first."""
        if task := asyncio.current_task():
            self._counts[task] = task.cancelling()
            asyncio.get_running_loop().call_soon(self._cancel_again, task)

    def take(self) -> bool:
        """Return whether the current task has such a cancel, which the caller must then raise."""
        task = asyncio.current_task()
        return task is not None and self._take(task)

    def _take(self, task: asyncio.Task[Any]) -> bool:
        return 0 < self._counts.pop(task, 0) <= task.cancelling()

    def _cancel_again(self, task: asyncio.Task[Any]) -> None:
        if self._take(task) and not task.done():
            task.uncancel()
            task.cancel()


def uncancel_current_task() -> None:
    """Tell asyncio that the current task has handled its cancellation and goes on."""
    if task := asyncio.current_task():
        task.uncancel()


def retrieve_exception(task: asyncio.Future[Any]) -> None:
    # Otherwise asyncio logs the exception of a task that nobody waits for any more.
    if not task.cancelled():
        task.exception()
