"""Run a database transaction within a timeout, and retry it at once when it loses a race."""

import asyncio
import logging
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
from stepwell.store.user_connection import RestartTransaction
from stepwell.timing.retry import CONFLICT, retry

Result = TypeVar("Result")

CONFLICT_RETRIES = 8

logger = logging.getLogger("stepwell")


async def run_transaction(
    database: Database,
    work: Callable[[Connection], Result],
    *,
    timeout: timedelta = DEFAULT_TIMEOUT,
    blocking: bool = False,
    isolation_level: str | None = None,
) -> Result:
    """Run `work` in a transaction, and run it again after a conflict. Temporal retries any other error."""
    run = partial(database.run, work, blocking=blocking, isolation_level=isolation_level)
    failures = 0

    def is_worth_retrying_at_once(error: Exception) -> bool:
        nonlocal failures
        failures += 1
        # One new connection may reach the new primary. If it does not, this is an outage.
        return classify(error) is ErrorKind.CONFLICT or (failures == 1 and is_from_demoted_server(error))

    try:
        async with asyncio.timeout(timeout.total_seconds()) as deadline:
            return await retry(run, CONFLICT, when=is_worth_retrying_at_once, attempts=CONFLICT_RETRIES + 1)
    except TimeoutError:
        if not deadline.expired():
            raise
        raise TimeoutError(f"the attempt took longer than its timeout of {timeout.total_seconds():g} s") from None


async def run_user_transaction(
    runtime: WorkerRuntime,
    function: Callable[..., Any] | None,
    work: Callable[[Connection], Result],
    *,
    timeout: timedelta = DEFAULT_TIMEOUT,
    isolation_level: str | None = None,
) -> Result:
    """Run `work`, which calls the user's `function`, in the kind of session and at the isolation level that it
    needs.

    Those are known for sure only once the function runs. If it asks for others, the transaction starts over with them.
    """
    if function is None:
        return await run_transaction(runtime.database, work, timeout=timeout)
    sessions, tried = runtime.sessions, set[tuple[bool, str | None]]()
    blocking = sessions.is_blocking(function)
    while True:
        level = isolation_level or sessions.isolation_level(blocking=blocking)
        if (blocking, level) in tried:
            raise StepwellError("it asks for two isolation levels, or two kinds of session, and is one transaction")
        tried.add((blocking, level))
        require_engine(runtime, function, blocking=blocking)
        try:
            return await run_transaction(
                runtime.database, work, timeout=timeout, blocking=blocking, isolation_level=level
            )
        except RestartTransaction as asked:
            isolation_level = asked.isolation_level or isolation_level
            blocking = blocking if asked.blocking is None else asked.blocking
            # A switch to a plain session is not remembered, since one call that forgets an `await` looks the same.
            if asked.blocking is False:
                sessions.mark_async(function)


def require_engine(runtime: WorkerRuntime, function: Callable[..., Any], *, blocking: bool) -> None:
    """Raise `SetupError` unless the worker has an engine and a session factory of the kind that `function` needs."""
    database = runtime.database
    runtime.sessions.require_factory(function, blocking=blocking)
    if not (database.sync_engine if blocking else database.async_engine):
        needs = "an Engine" if blocking else "an AsyncEngine"
        raise SetupError(f"{name_of(function)} needs {needs}. Pass a URL, or one engine of each kind in a list.")


def failure_of(what: str, error: Exception) -> Cause:
    """Return the cause to record for a permanent error. `what` names the step, as in `Step charge`."""
    kind = error.type if isinstance(error, ApplicationError) else None
    return Cause("failed", kind or "StepFailed", f"{what} failed: {describe(error)}")
