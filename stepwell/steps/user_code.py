"""Call a user's function in a transaction, and commit as its session would."""

import inspect
import logging
import re
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session
from sqlalchemy.util.concurrency import in_greenlet

from stepwell.callables import Binding, looks_async, wraps_plain_function
from stepwell.errors import Refused, StepwellError
from stepwell.steps.changes import Change, Update
from stepwell.steps.invoking import call_plainly, only_cause, require_result, wait_for
from stepwell.steps.sessions import Sessions
from stepwell.steps.transaction import Scope, SyncTransaction, Transaction
from stepwell.store.connection import own
from stepwell.store.faults import describe, sqlstate_of
from stepwell.store.user_connection import StartOver, UserConnection
from stepwell.telemetry import spans

Answer = TypeVar("Answer")

_SETS_ISOLATION = re.compile(r"(?i)isolation(?:\s+level\s+|\W+(?:to\W+)?)(serializable|repeatable\s+read|read\s+\w+)")
_ASYNC_METHODS = [name for name, _ in inspect.getmembers(AsyncSession, inspect.iscoroutinefunction) if name[0] != "_"]

logger = logging.getLogger("stepwell")


def call_in_transaction(
    connection: Connection,
    sessions: Sessions,
    scope: Scope,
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
    answers: list[Answer] = []

    def commit() -> None:
        if not scope.has_ended:
            scope.has_ended = True
            users.end()
            store.keep_user_code()
            defaults = [Update(scope.defaults, is_own=True)] if scope.defaults else []
            answers.append(conclude(session._result, [*defaults, *scope.staged]))

    try:
        with spans.inside(scope.span):
            session._result = _call(function, tx, users, args)
        session._on_commit = users.on_commit = commit
        session._load_result()
        wait_for(tx.commit())  # which the user's own class may have extended
        if not answers:
            raise StepwellError(f"commit() of {type(tx).__name__} returned, and had not committed")
    except BaseException as raised:
        if not answers:
            error = users.start_over or only_cause(raised)
            _roll_back(connection, users, session, keep_lock=isinstance(error, Refused))
            raise error from error.__cause__
        if not isinstance(raised, Exception):
            raise
        logger.exception("A commit hook failed, after the commit: %s", describe(raised))
    finally:
        scope.has_ended = True
        users.end()
        with suppress(Exception):
            Session.close(session)
    return answers[0]


def _call(
    function: Callable[..., Any], tx: Transaction | SyncTransaction, users: UserConnection, args: Sequence[Any]
) -> Any:
    declared = function.function if isinstance(function, Binding) else function
    calls = _watch(tx) if isinstance(tx, Transaction) and wraps_plain_function(declared) else []
    try:
        result = call_plainly(function, tx, *args)
        if inspect.isawaitable(result) and isinstance(tx, SyncTransaction) and not looks_async(declared):
            getattr(result, "close", lambda: None)()
            raise StartOver(blocking=False)
        result = call_plainly(wait_for, result)
    except DBAPIError as error:
        if sqlstate_of(error) == "25001" and (asked := _SETS_ISOLATION.search(error.statement or "")):
            users.require_isolation_level(asked[1])
        raise
    finally:
        if unawaited := [call for call in calls if inspect.getcoroutinestate(call) == inspect.CORO_CREATED]:
            for call in unawaited:
                call.close()
            users.start_over = StartOver(blocking=True)
    if users.start_over:
        raise users.start_over
    return require_result(result)


def _watch(tx: Transaction) -> list[Coroutine[Any, Any, Any]]:
    """Gives the calls that will be made on it. One that is not awaited shows that it was taken for a plain one."""
    calls: list[Coroutine[Any, Any, Any]] = []

    def watched(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            calls.append(method(*args, **options))
            return calls[-1]

        return call

    for name in [*_ASYNC_METHODS, *(["exec"] if hasattr(tx, "exec") else [])]:  # the last is SQLModel's
        setattr(tx, name, watched(getattr(tx, name)))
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
            Session.rollback(session)  # for its hooks
        except Exception as error:
            logger.exception("A rollback hook failed: %s", describe(error))
