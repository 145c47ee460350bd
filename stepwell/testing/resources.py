"""Keep an app's resources open for the steps that a test runs without a worker."""

import asyncio
from contextlib import AsyncExitStack

from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.shared_resources import is_managed

_holders: set[asyncio.Task[None]] = set()


async def open_until_test_ends(runtime: WorkerRuntime) -> None:
    """Open the resources until the event loop ends. Closing them after each step would spoil a pool for the next."""
    stack = AsyncExitStack()
    await stack.enter_async_context(runtime.open_resources())
    if not any(map(is_managed, runtime.registry.given_resources)):
        await stack.aclose()
        return

    async def hold() -> None:
        async with stack:
            await asyncio.Event().wait()

    holder = asyncio.create_task(hold())
    _holders.add(holder)
    holder.add_done_callback(_holders.discard)
