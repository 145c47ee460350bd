"""Call a user's function with a session, and commit that session as SQLAlchemy would."""

import inspect
import logging
import re
import sys
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError, InvalidRequestError
from sqlalchemy.orm import Session
from sqlalchemy.util.concurrency import in_greenlet

from stepwell.definitions.callables import Binding, looks_async
from stepwell.definitions.changes import Change, Update
from stepwell.definitions.transaction import (
    SyncTransaction,
    Transaction,
    TransactionContext,
    attach_context,
    load_result,
)
from stepwell.errors import Refused, StepwellError
from stepwell.execution.invoking import call_user_function, only_cause, require_result, wait_for
from stepwell.execution.sessions import Sessions
from stepwell.store.connection import as_store_connection
from stepwell.store.errors import describe, sqlstate_of
from stepwell.store.isolation import parse_isolation_level
from stepwell.store.user_connection import RestartTransaction, UserConnection
from stepwell.telemetry import spans

Answer = TypeVar("Answer")

_SETS_ISOLATION = re.compile(
    r"(?i)isolation(?:\s+level\s+|\W+(?:to\W+)?)(serializable|repeatable\s+read|read\s+committed)"
)
# The last is SQLModel's.
_ASYNC_METHODS = ("execute", "scalar", "scalars", "get", "get_one", "delete", "merge", "connection", "exec")

logger = logging.getLogger("stepwell")


def call_in_transaction(
    connection: Connection,
    sessions: Sessions,
    context: TransactionContext,
    function: Callable[..., Any],
    args: Sequence[Any],
    on_commit: Callable[[Any, list[Change]], Answer],
) -> Answer:
    """Call `function` with a new session and `args`, commit the session, and return what `on_commit` returned.

    `on_commit` takes the place of the session's `COMMIT`. It is given the function's result and its changes, writes
    Stepwell's rows and commits, so the session's hooks run before and after a real commit. After `Refused`, only the
    function's own work is rolled back, and the saga's lock is kept. After any other error, the whole transaction is.
    """
    store = as_store_connection(connection)
    store.begin_user_code()
    user_connection = UserConnection(store, context.staged)
    tx = sessions.open(user_connection, blocking=not in_greenlet())
    session = attach_context(tx, context)
    # A user's subclass may extend `commit` and `close`. Without one, the async layer is skipped, which is faster.
    session_to_commit: Any = session if type(tx) is Transaction else tx
    answers: list[Answer] = []
    failures: list[BaseException] = []

    def commit() -> None:
        if not context.has_ended:
            user_connection.require_alive()
            context.has_ended = True
            user_connection.end()
            store.keep_user_code()
            defaults = [Update(context.defaults, is_internal=True)] if context.defaults else []
            try:
                answers.append(on_commit(context.result, [*defaults, *context.staged]))
            except BaseException as error:
                # It is kept, because the user's own `commit` may catch it and raise another in its place.
                failures.append(error)
                raise

    try:
        with spans.activate(context.span):
            context.result = _call(function, tx, user_connection, args)
        context.on_commit = user_connection.on_commit = commit
        load_result(session)
        wait_for(session_to_commit.commit())
        if not answers:
            raise StepwellError(f"commit() of {type(tx).__name__} returned, and had not committed")
    except BaseException as raised:
        if not answers:
            error = user_connection.restart or _as_restart(only_cause([*failures, raised][0]))
            context.on_commit = None
            _roll_back(connection, user_connection, session, keep_lock=isinstance(error, Refused))
            raise error from error.__cause__
        if not isinstance(raised, Exception):
            raise
        logger.exception("A commit hook failed, after the commit: %s", describe(raised))
    finally:
        context.has_ended = True
        user_connection.end()
        # These references make cycles, which would leave the whole session to the garbage collector.
        context.on_commit = user_connection.on_commit = context.result = None
        for name in _ASYNC_METHODS:
            vars(tx).pop(name, None)
        try:
            wait_for(session_to_commit.close())
        except Exception as closing:
            logger.exception("A session failed to close: %s", describe(closing))
    return answers[0]


def _call(
    function: Callable[..., Any],
    tx: Transaction | SyncTransaction,
    user_connection: UserConnection,
    args: Sequence[Any],
) -> Any:
    declared = function.function if isinstance(function, Binding) else function
    calls = _track_async_calls(tx) if isinstance(tx, Transaction) else []
    try:
        result = call_user_function(function, tx, *args)
        if inspect.isawaitable(result) and isinstance(tx, SyncTransaction) and not looks_async(declared):
            getattr(result, "close", lambda: None)()
            raise RestartTransaction(blocking=False)
        result = call_user_function(wait_for, result)
    finally:
        if unawaited := [call for call in calls if inspect.getcoroutinestate(call) == inspect.CORO_CREATED]:
            for call in unawaited:
                call.close()
            user_connection.restart = RestartTransaction(blocking=True)
    if user_connection.restart:
        raise user_connection.restart
    return require_result(result)


def _as_restart(error: BaseException) -> BaseException:
    """Return a `RestartTransaction` if Postgres refused a late change of isolation level, or else `error`."""
    if isinstance(error, DBAPIError) and sqlstate_of(error) == "25001":
        asked = _SETS_ISOLATION.search(error.statement or "")
        return RestartTransaction(isolation_level=parse_isolation_level(asked[1])) if asked else error
    return error


def _track_async_calls(tx: Transaction) -> list[Coroutine[Any, Any, Any]]:
    """Return a list that collects the calls which plain functions make on `tx`.

    A call that is never awaited shows that the function was written for a plain session.
    """
    calls: list[Coroutine[Any, Any, Any]] = []

    def watched(method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        call = method(*args, **options)
        if not sys._getframe(1).f_code.co_flags & inspect.CO_COROUTINE:
            calls.append(call)
        return call

    vars(tx).update({name: partial(watched, getattr(tx, name)) for name in _ASYNC_METHODS if hasattr(tx, name)})
    return calls


def _roll_back(
    connection: Connection, user_connection: UserConnection, session: SyncTransaction, *, keep_lock: bool
) -> None:
    user_connection.end()
    try:
        if keep_lock:
            as_store_connection(connection).discard_user_code()
        else:
            with suppress(DBAPIError):  # the first error says more
                connection.rollback()
    finally:
        try:
            with suppress(InvalidRequestError):  # from a session that had nothing to commit
                Session.rollback(session)  # for its hooks
        except Exception as error:
            logger.exception("A rollback hook failed: %s", describe(error))
