"""Call a user's function of any kind, so that every exception arrives as a failure and the result is complete."""

import asyncio
import concurrent.futures
import inspect
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from sqlalchemy.util import await_
from sqlalchemy.util.concurrency import in_greenlet

from stepwell.errors import Raised, Refused
from stepwell.store.database import EVENT_LOOP

# A future hangs on the first, and asyncio takes the others as an order to stop the activity or the whole worker.
_MISTAKEN_FOR_CONTROL = (StopIteration, asyncio.CancelledError, concurrent.futures.CancelledError, SystemExit)

TRANSLATE_ERROR: ContextVar[Callable[[Exception], Exception] | None] = ContextVar("stepwell_errors", default=None)
"""Set by an agent, for which an error such as `ModelRetry` is a step's refusal and no bug."""


def call_user_function(function: Callable[..., Any], *args: Any) -> Any:
    """Call the function, and wrap an exception that asyncio would take for a signal to stop."""
    try:
        return function(*args)
    except _MISTAKEN_FOR_CONTROL as error:
        raise _as_failure(error) from error
    except Exception as error:
        _raise_translated(error)
        raise


async def awaited(result: Any) -> Any:
    """Await `result` until it is no longer awaitable, and return it."""
    try:
        while inspect.isawaitable(result):
            result = await result
    except _MISTAKEN_FOR_CONTROL as error:
        raise _as_failure(error) from error
    except Exception as error:
        _raise_translated(error)
        raise
    return result


def wait_for(result: Awaitable[Any] | Any) -> Any:
    """Do as `awaited` does, from the synchronous code that runs inside `Database.run`."""
    if result is None or not inspect.isawaitable(result):
        return result
    if in_greenlet():
        return await_(awaited(result))
    return asyncio.run_coroutine_threadsafe(awaited(result), EVENT_LOOP.get()).result()


def require_result(result: Any) -> Any:
    """Return `result`, or raise `TypeError` for a generator, whose body has not run."""
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise TypeError("it returned a generator, whose body has not run. Return a list, and do not `yield`")
    return result


def only_cause(error: BaseException) -> BaseException:
    """Unwrap the exception group of an `asyncio.TaskGroup` if it holds one error, or nothing but refusals."""
    found = list(_leaves(error))
    return found[0] if len(found) == 1 or all(isinstance(leaf, Refused) for leaf in found) else error


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for inner in error.exceptions:
            yield from _leaves(inner)
    else:
        yield error


def _raise_translated(error: Exception) -> None:
    if (translate := TRANSLATE_ERROR.get()) and (translated := translate(error)) is not error:
        raise translated from error


def _as_failure(error: BaseException) -> BaseException:
    with suppress(RuntimeError):  # a thread has no task
        if isinstance(error, asyncio.CancelledError) and (task := asyncio.current_task()) and task.cancelling():
            raise error
    return Raised(error)
