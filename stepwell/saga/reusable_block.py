"""A context manager that can be entered again, and by several tasks at once, as an `asyncio.Semaphore` can."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncContextDecorator
from types import TracebackType


class ReusableBlock(AsyncContextDecorator):
    """Makes a new context manager for each `async with`, and leaves the one that the current task entered."""

    def __init__(self, make: Callable[[], AbstractAsyncContextManager[None]]) -> None:
        self._make = make
        self._entered: list[tuple[asyncio.Task[object] | None, AbstractAsyncContextManager[None]]] = []

    async def __aenter__(self) -> None:
        block = self._make()
        await block.__aenter__()
        self._entered.append((asyncio.current_task(), block))

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool | None:
        # A lone block may be left by another task, as through an `AsyncExitStack`.
        candidates = self._entered
        if len(candidates) > 1:
            if isinstance(error, GeneratorExit):
                return None  # The worker has gone, and this is the garbage collector, which is in no task.
            candidates = [entry for entry in candidates if entry[0] is asyncio.current_task()]
        if not candidates:
            raise RuntimeError("Leave an `async with` block in the task that entered it.")
        _, block = entry = candidates[-1]
        self._entered.remove(entry)
        return await block.__aexit__(kind, error, traceback)
