"""Open a resource for the first worker or relay that needs it, and close it after the last."""

import asyncio
import logging
import traceback
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any
from weakref import WeakValueDictionary

from stepwell.definitions.resource_ownership import can_be_managed, is_async_manager, is_open_already, ready_to_enter
from stepwell.definitions.resources import Entered, resource_name
from stepwell.errors import SetupError
from stepwell.store.errors import describe

logger = logging.getLogger("stepwell")

# These are not a plugin's, because several plugins may be given one object, as the test kit's are. The keys are ids.
_open: dict[tuple[int, asyncio.AbstractEventLoop], "_SharedResource"] = {}
_closed = WeakValueDictionary[int, Any]()
_closed_with_slots: dict[int, object] = {}  # These cannot be referred to weakly.


class _SharedResource:
    """A context manager that is entered and exited in a task of its own.

    The last user to leave may not be the first that came, and a task group must be left by the task that entered it.
    """

    def __init__(self, resource: object) -> None:
        self.resource = resource
        self.users: list[asyncio.Task[Any]] = []
        self.has_failed = False
        self.is_unwanted = asyncio.Event()
        self.opened: asyncio.Future[object] = asyncio.get_running_loop().create_future()
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        stack, resource = AsyncExitStack(), self.resource
        try:
            value = await self._enter(stack)
        except Exception as error:
            self.opened.set_exception(error)
            return
        self.opened.set_result(resource if value is None or value is resource else Entered(value, resource))

        try:
            await self.is_unwanted.wait()
        except asyncio.CancelledError:
            if any(user.cancelling() for user in self.users):
                await self._wait_for_later_resources()
            else:
                await self._stop_users()
        try:
            # It is told of no error, or a `@contextmanager` function would skip the lines after its `yield`.
            await stack.aclose()
        except Exception as error:
            logger.exception("The resource %s could not be closed: %s", resource_name(resource), describe(error))
            # A log handler may keep these frames, which would look like a `with` block that is still open.
            traceback.clear_frames(error.__traceback__)
        try:
            _closed[id(resource)] = resource
        except TypeError:
            _closed_with_slots[id(resource)] = resource

    async def _enter(self, stack: AsyncExitStack) -> object:
        was_closed = _was_closed(self.resource)
        try:
            manager = ready_to_enter(self.resource, closed_by_stepwell=was_closed)
            if is_async_manager(manager):
                value = await stack.enter_async_context(manager)
            else:
                value = stack.enter_context(manager)
        except Exception as error:
            message = f"The resource {resource_name(self.resource)} could not be opened: {describe(error).rstrip('.')}."
            if was_closed:
                message += (
                    " It was closed when an earlier worker stopped. To get a new one at each start, make it in a"
                    " function with @asynccontextmanager, and list a call of that function."
                )
            raise SetupError(message) from error
        _closed.pop(id(self.resource), None)
        _closed_with_slots.pop(id(self.resource), None)
        return value

    async def _stop_users(self) -> None:
        """Stop the workers, as the resource's task group would stop its `with` block now that a task has failed."""
        self.has_failed = True
        for user in self.users:
            user.cancel()
        if self.users:
            await self.is_unwanted.wait()

    async def _wait_for_later_resources(self) -> None:
        """Keep the order of closing when an event loop ends, which cancels all of its tasks at once."""
        tasks = [shared.task for (_, loop), shared in list(_open.items()) if loop is self.task.get_loop()]
        if later := [task for task in tasks[tasks.index(self.task) + 1 :] if task.cancelling()]:
            await asyncio.wait(later)


@asynccontextmanager
async def use_resource(resource: object) -> AsyncIterator[object]:
    """Yield the resource in the form that `find_resource` takes. It is open until the last such block has ended.

    Raises:
        SetupError: The resource could not be opened, or one of its own tasks failed later.
    """
    key = id(resource), asyncio.get_running_loop()
    while (shared := _open.get(key)) and (shared.is_unwanted.is_set() or shared.task.done()):
        await asyncio.wait([shared.task])  # It is opened again once it has closed.
    if not shared:
        if not can_be_managed(resource) or is_open_already(resource, closed_by_stepwell=_was_closed(resource)):
            yield resource
            return
        shared = _open[key] = _SharedResource(resource)
        shared.task.add_done_callback(lambda _: _open.pop(key))

    user = asyncio.current_task()
    assert user
    shared.users.append(user)
    try:
        outcomes: list[asyncio.Future[Any]] = [shared.opened, shared.task]
        await asyncio.wait(outcomes, return_when=asyncio.FIRST_COMPLETED)
        if not shared.opened.done():
            raise SetupError(f"The resource {resource_name(resource)} could not be opened: it was cancelled.")
        yield shared.opened.result()
    except asyncio.CancelledError:
        if shared.has_failed and not user.uncancel():
            raise SetupError(f"The resource {resource_name(resource)} failed while it was open. See the log.") from None
        raise
    finally:
        shared.users.remove(user)
        if not shared.users:
            shared.is_unwanted.set()
            if not shared.opened.done():
                shared.task.cancel()
            await asyncio.wait([shared.task])


def _was_closed(resource: object) -> bool:
    return id(resource) in _closed or id(resource) in _closed_with_slots


def is_managed(resource: object) -> bool:
    """Return whether Stepwell has opened this resource on the running event loop, and will close it."""
    return (id(resource), asyncio.get_running_loop()) in _open
