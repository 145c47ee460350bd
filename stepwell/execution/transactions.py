"""One attempt at a commit, and what happens when such attempts keep failing."""

import asyncio
import logging
import random
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection
from temporalio.exceptions import ApplicationError

from stepwell.definitions.callables import name_of
from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.errors import Cause, SetupError, StepwellError
from stepwell.execution.runtime import WorkerRuntime
from stepwell.store.database import Database
from stepwell.store.errors import ErrorKind, classify, describe, is_from_demoted_server
from stepwell.store.user_connection import StartOver

Result = TypeVar("Result")

CONFLICT_RETRIES = 8

logger = logging.getLogger("stepwell")


async def attempt(
    database: Database,
    work: Callable[[Connection], Result],
    *,
    timeout: timedelta = DEFAULT_TIMEOUT,
    blocking: bool = False,
    isolation_level: str | None = None,
) -> Result:
    """Run a transaction, and run it again at once while it only loses races. Temporal retries anything else."""
    run = partial(database.run, work, blocking=blocking, isolation_level=isolation_level)
    try:
        async with asyncio.timeout(timeout.total_seconds()) as deadline:
            for conflicts in range(CONFLICT_RETRIES):
                try:
                    return await run()
                except Exception as error:
                    # A new connection may reach the new primary. If it does not, this is an outage.
                    may_reconnect = conflicts == 0 and is_from_demoted_server(error)
                    if classify(error) is not ErrorKind.CONFLICT and not may_reconnect:
                        raise
                await asyncio.sleep(random.uniform(0, 0.003 * 2**conflicts))
            return await run()
    except TimeoutError:
        if not deadline.expired():
            raise
        raise TimeoutError(f"the attempt took longer than its timeout of {timeout.total_seconds():g} s") from None


async def attempt_calling(
    runtime: WorkerRuntime,
    function: Callable[..., Any] | None,
    work: Callable[[Connection], Result],
    *,
    timeout: timedelta = DEFAULT_TIMEOUT,
    isolation_level: str | None = None,
) -> Result:
    """As `attempt`, for `work` that calls this function of the user's, in the kind of transaction that it needs."""
    if function is None:
        return await attempt(runtime.database, work, timeout=timeout)
    sessions, tried = runtime.sessions, set[tuple[bool, str | None]]()
    blocking = sessions.is_blocking(function)
    while True:
        level = isolation_level or sessions.isolation_level(blocking=blocking)
        if (blocking, level) in tried:
            raise StepwellError("it asks for two isolation levels, or two kinds of session, and is one transaction")
        tried.add((blocking, level))
        require_engine(runtime, function, blocking=blocking)
        try:
            return await attempt(runtime.database, work, timeout=timeout, blocking=blocking, isolation_level=level)
        except StartOver as asked:
            isolation_level = asked.isolation_level or isolation_level
            blocking = blocking if asked.blocking is None else asked.blocking
            # The reverse is not remembered, since one call that forgets an `await` looks the same.
            if asked.blocking is False:
                sessions.mark_async(function)


def require_engine(runtime: WorkerRuntime, function: Callable[..., Any], *, blocking: bool) -> None:
    database = runtime.database
    runtime.sessions.require_factory(function, blocking=blocking)
    if not (database.sync_engine if blocking else database.async_engine):
        needs = "an Engine" if blocking else "an AsyncEngine"
        raise SetupError(f"{name_of(function)} needs {needs}. Pass a URL, or one engine of each kind in a list.")


def failure_of(what: str, error: Exception) -> Cause:
    kind = error.type if isinstance(error, ApplicationError) else None
    return Cause("failed", kind or "StepFailed", f"{what} failed: {describe(error)}")
