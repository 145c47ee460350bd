"""Call a user's function in a transaction, and commit as its session would."""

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
from stepwell.definitions.transaction import SyncTransaction, Transaction, TransactionContext
from stepwell.errors import Refused, StepwellError
from stepwell.execution.invoking import call_plainly, only_cause, require_result, wait_for
from stepwell.execution.sessions import Sessions
from stepwell.store.connection import own
from stepwell.store.errors import describe, sqlstate_of
from stepwell.store.isolation import isolation_level_named
from stepwell.store.user_connection import StartOver, UserConnection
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
    scope: TransactionContext,
    function: Callable[..., Any],
    args: Sequence[Any],
    conclude: Callable[[Any, list[Change]], Answer],
) -> Answer:
    """Call `function`, and commit its session.

    In place of the session's `COMMIT`, `conclude` is given the result and the changes. It writes Stepwell's rows and
    commits, so the session's hooks come before and after a real commit. After `Refused` from either, only the
    function's own work has been rolled back. After any other error, the whole transaction has.
    """
    store = own(connection)
    store.begin_user_code()
    users = UserConnection(store, scope.staged)
    tx = sessions.open(users, blocking=not in_greenlet())
    session = tx.sync_session if isinstance(tx, Transaction) else tx
    tx._scope = session._scope = scope
    # The user's own class may have extended `commit` and `close`. Stepwell's would only pass them on.
    outermost: Any = session if type(tx) is Transaction else tx
    answers: list[Answer] = []
    failures: list[BaseException] = []

    def commit() -> None:
        if not scope.has_ended:
            users.require_alive()
            scope.has_ended = True
            users.end()
            store.keep_user_code()
            defaults = [Update(scope.defaults, is_own=True)] if scope.defaults else []
            try:
                answers.append(conclude(session._result, [*defaults, *scope.staged]))
            except BaseException as error:
                failures.append(error)  # which the user's own `commit` may catch, and hide behind another
                raise

    try:
        with spans.inside(scope.span):
            session._result = _call(function, tx, users, args)
        session._on_commit = users.on_commit = commit
        session._load_result()
        wait_for(outermost.commit())
        if not answers:
            raise StepwellError(f"commit() of {type(tx).__name__} returned, and had not committed")
    except BaseException as raised:
        if not answers:
            error = users.start_over or _start_over_for(only_cause([*failures, raised][0]))
            _roll_back(connection, users, session, keep_lock=isinstance(error, Refused))
            raise error from error.__cause__
        if not isinstance(raised, Exception):
            raise
        logger.exception("A commit hook failed, after the commit: %s", describe(raised))
    finally:
        scope.has_ended = True
        users.end()
        # Each of these is in a cycle, which would leave the whole session to the garbage collector.
        session._on_commit = users.on_commit = None
        for name in _ASYNC_METHODS:
            vars(tx).pop(name, None)
        try:
            wait_for(outermost.close())
        except Exception as closing:
            logger.exception("A session failed to close: %s", describe(closing))
    return answers[0]


def _call(
    function: Callable[..., Any], tx: Transaction | SyncTransaction, users: UserConnection, args: Sequence[Any]
) -> Any:
    declared = function.function if isinstance(function, Binding) else function
    calls = _watch(tx) if isinstance(tx, Transaction) else []
    try:
        result = call_plainly(function, tx, *args)
        if inspect.isawaitable(result) and isinstance(tx, SyncTransaction) and not looks_async(declared):
            getattr(result, "close", lambda: None)()
            raise StartOver(blocking=False)
        result = call_plainly(wait_for, result)
    finally:
        if unawaited := [call for call in calls if inspect.getcoroutinestate(call) == inspect.CORO_CREATED]:
            for call in unawaited:
                call.close()
            users.start_over = StartOver(blocking=True)
    if users.start_over:
        raise users.start_over
    return require_result(result)


def _start_over_for(error: BaseException) -> BaseException:
    """`error`, unless it is Postgres's refusal to change the isolation level after Stepwell's first statement."""
    if isinstance(error, DBAPIError) and sqlstate_of(error) == "25001":
        asked = _SETS_ISOLATION.search(error.statement or "")
        return StartOver(isolation_level=isolation_level_named(asked[1])) if asked else error
    return error


def _watch(tx: Transaction) -> list[Coroutine[Any, Any, Any]]:
    """Gives the calls that plain functions will make on it. One that nobody awaits was meant for a plain session."""
    calls: list[Coroutine[Any, Any, Any]] = []

    def watched(method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        call = method(*args, **options)
        if not sys._getframe(1).f_code.co_flags & inspect.CO_COROUTINE:
            calls.append(call)
        return call

    vars(tx).update({name: partial(watched, getattr(tx, name)) for name in _ASYNC_METHODS if hasattr(tx, name)})
    return calls


def _roll_back(connection: Connection, users: UserConnection, session: SyncTransaction, *, keep_lock: bool) -> None:
    users.end()
    session._on_commit = None
    try:
        if keep_lock:
            own(connection).discard_user_code()
        else:
            with suppress(DBAPIError):  # the first error says more
                connection.rollback()
    finally:
        try:
            with suppress(InvalidRequestError):  # from a session that had nothing to commit
                Session.rollback(session)  # for its hooks
        except Exception as error:
            logger.exception("A rollback hook failed: %s", describe(error))
