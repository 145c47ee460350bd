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

from stepwell.callables import name_of
from stepwell.definitions import DEFAULT_TIMEOUT
from stepwell.errors import SetupError, StepwellError
from stepwell.events import SagaNeedsAttention
from stepwell.protocol import Cause, SagaRef
from stepwell.steps.changes import outbox_row
from stepwell.steps.commit import Caller, Commit, Runtime
from stepwell.store import journal
from stepwell.store.database import Database
from stepwell.store.faults import Fault, classify, describe, is_from_demoted_server
from stepwell.store.journal import Entry, Head
from stepwell.store.outbox import OutboxRow
from stepwell.store.user_connection import StartOver
from stepwell.telemetry import meters

Result = TypeVar("Result")

CONFLICT_RETRIES = 8
FAILURES_BEFORE_ATTENTION = 5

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
                    if classify(error) is not Fault.CONFLICT and not may_reconnect:
                        raise
                await asyncio.sleep(random.uniform(0, 0.003 * 2**conflicts))
            return await run()
    except TimeoutError:
        if not deadline.expired():
            raise
        raise TimeoutError(f"the attempt took longer than its timeout of {timeout.total_seconds():g} s") from None


async def attempt_calling(
    runtime: Runtime,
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


def require_engine(runtime: Runtime, function: Callable[..., Any], *, blocking: bool) -> None:
    database = runtime.database
    runtime.sessions.require_factory(function, blocking=blocking)
    if not (database.sync_engine if blocking else database.async_engine):
        needs = "an Engine" if blocking else "an AsyncEngine"
        raise SetupError(f"{name_of(function)} needs {needs}. Pass a URL, or one engine of each kind in a list.")


async def keeps_failing(caller: Caller, saga: SagaRef, key: str, error: Exception) -> bool:
    """Count a failure that is not an outage. Past the limit, put it to a person.

    The count is in the database and not Temporal's, which an outage would run up.
    """
    message = describe(error)
    failures = await attempt(
        caller.database, lambda connection: journal.count_failure(connection, caller.saga_id, key, message)
    )
    if failures < FAILURES_BEFORE_ATTENTION:
        return False
    await attempt(caller.database, lambda c: ask_for_attention(c, caller, saga, key, f"{key} keeps failing: {message}"))
    return True


def failure_of(what: str, error: Exception) -> Cause:
    kind = error.type if isinstance(error, ApplicationError) else None
    return Cause("failed", kind or "StepFailed", f"{what} failed: {describe(error)}")


def attention_key(key: str, caller: Caller) -> str:
    return f"attention:{key}:{caller.run_id}"


def ask_for_attention(
    connection: Connection, caller: Caller, saga: SagaRef, key: str, problem: str, *, lasting: bool = False
) -> bool:
    """Mark the saga, with an event and a metric, until `key` commits or the saga ends well. False if that is no news.

    A `lasting` mark is made even on a saga that has ended.
    """
    commit = Commit(connection, caller, saga, attention_key(key, caller))
    head = commit.head
    if commit.recorded or commit.foreign() or (head.has_ended and not lasting) or key in head.attention:
        return False
    commit.finish(Entry("attention", key, result=problem), [mark(head, key, problem)])
    announce(caller, problem)
    return True


def mark(head: Head, key: str, problem: str) -> OutboxRow:
    head.attention[key] = problem
    return outbox_row(SagaNeedsAttention(saga_id=head.id, problem=problem), head.id)


def announce(caller: Caller, problem: str) -> None:
    meters.attention.add(1, {"workflow_type": caller.workflow_type})
    logger.error("%r needs attention: %s", caller.saga_id, problem, extra={"saga_id": caller.saga_id})
