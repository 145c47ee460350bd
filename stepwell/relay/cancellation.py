"""Make sure that an endless loop ends when its task is cancelled."""

import asyncio


def raise_if_cancelled() -> None:
    """Raise `CancelledError` if the current task has been cancelled.

    A client library can swallow a cancellation that arrives just as its call ends, so endless loops check for one.
    """
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
