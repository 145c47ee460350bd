"""The session that a step is given."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from opentelemetry.trace import INVALID_SPAN, Span
from pydantic import BaseModel
from sqlalchemy import Connection, event
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util import await_

from stepwell.definitions import Resource, find_resource
from stepwell.errors import StepwellError
from stepwell.events import Model
from stepwell.steps.changes import Change, Update, outbox_row
from stepwell.store.pipeline import SentSavepoint
from stepwell.telemetry import spans
from stepwell.values import Json, read_state

Result = TypeVar("Result")


@dataclass(frozen=True)
class Scope:
    """Whom a transaction works for."""

    saga_id: str
    resources: Sequence[object]
    undo_reason: str | None = None
    event_key: str | None = None
    """In a handler, which has no saga: the key of the event that it handles."""
    state: Mapping[str, Json] = field(default_factory=dict)
    span: Span = INVALID_SPAN
    has_savepoint: bool = False
    """The claim has set one, which saves the session two round trips."""


class _Additions:
    """What both kinds of transaction add to SQLAlchemy's session."""

    _scope: Scope
    _staged: list[Change]

    @property
    def saga_id(self) -> str:
        """The id of the workflow that runs this step. In a handler it is empty."""
        return self._scope.saga_id

    @property
    def undo_reason(self) -> str | None:
        """In an undo, why: a refusal's reason, `"cancelled"`, or the type of the error."""
        return self._scope.undo_reason

    def emit(self, event: BaseModel, *, key: object = None) -> None:
        """Put an event in the outbox, in this commit. Events with one `key` (by default, the saga) keep order."""
        self._staged.append(outbox_row(event, (self._scope.event_key or self.saga_id) if key is None else key))

    def update(self, /, **channels: object) -> None:
        """Change the saga's state, in this commit's checkpoint."""
        if not self.saga_id:
            raise TypeError("A handler has no saga, and so no state to update.")
        self._staged.append(Update(copy.deepcopy(channels)))

    def resource(self, kind: type[Resource]) -> Resource:
        """The object of this type that the worker was given in `resources=[...]`, such as its settings."""
        return find_resource(self._scope.resources, kind)

    def state(self, model: type[Model]) -> Model:
        """The saga's state as its last checkpoint has it, without this step's own updates."""
        return read_state(model, self._scope.state)


class SyncTransaction(_Additions, Session):
    """All or nothing, for a plain `def` step: a SQLAlchemy `Session` that Stepwell commits when the step returns."""

    def __init__(self, **options: Any) -> None:
        # The savepoint lets a refusal discard the step's writes while the saga's lock is kept.
        options.update(join_transaction_mode="create_savepoint", expire_on_commit=False)
        super().__init__(**options)
        self._staged = []
        self._staged_before: dict[SessionTransaction, int] = {}
        self._ending = False

    def begin(self, nested: bool = False) -> SessionTransaction:
        if not nested:
            raise _not_yours("begin")
        return super().begin(nested)

    def commit(self) -> None:
        raise _not_yours("commit")

    def close(self) -> None:
        raise _not_yours("close")

    def rollback(self) -> None:
        """Discard all that the step has done so far, events and state updates too."""
        super().rollback()
        self._staged.clear()

    def _end(self, *, keep: bool) -> None:
        self._ending = True
        if keep:
            super().commit()
        super().close()


class Transaction(_Additions, AsyncSession):
    """All or nothing, for an `async def` step: a SQLAlchemy `AsyncSession` that Stepwell commits when it returns."""

    sync_session_class = SyncTransaction
    sync_session: SyncTransaction


def own_channels(tx: Transaction) -> Mapping[str, Json]:
    return tx._scope.state


def write_own_channels(tx: Transaction, channels: Mapping[str, Json]) -> None:
    tx._staged.append(Update(channels, is_own=True))


def _not_yours(action: str) -> StepwellError:
    return StepwellError(
        f"a step cannot {action} its transaction; Stepwell commits when it returns. "
        "Use flush() to send writes early, or begin_nested() for a savepoint."
    )


@event.listens_for(SyncTransaction, "before_commit")
def _allow_only_savepoints(session: SyncTransaction) -> None:
    if not (session._ending or session.in_nested_transaction()):
        raise _not_yours("commit")


@event.listens_for(SyncTransaction, "after_transaction_create")
def _mark_savepoint(session: SyncTransaction, transaction: SessionTransaction) -> None:
    if transaction.nested:
        session._staged_before[transaction] = len(session._staged)


@event.listens_for(SyncTransaction, "after_soft_rollback")
def _discard_with_savepoint(session: SyncTransaction, transaction: SessionTransaction) -> None:
    if transaction in session._staged_before:
        del session._staged[session._staged_before[transaction] :]


def is_blocking(function: Callable[..., Any] | None) -> bool:
    return function is not None and not inspect.iscoroutinefunction(function)


def call_in_transaction(
    connection: Connection,
    scope: Scope,
    function: Callable[..., Any],
    args: Sequence[Any],
    keep: Callable[[Any], Result],
) -> tuple[Result, list[Change]]:
    """Call a step or an undo, and pass what it returns to `keep`. If either raises, its writes are rolled back."""
    tx: Transaction | SyncTransaction
    if is_blocking(function):
        tx = session = SyncTransaction(bind=connection)
    else:
        tx = Transaction(AsyncConnection._retrieve_proxy_for_target(connection))
        session = tx.sync_session
    tx._scope = session._scope = scope
    tx._staged = session._staged
    if scope.has_savepoint:
        # Only the session's first transaction joins it. After a rollback, the next makes its own.
        SentSavepoint(connection)
        session.join_transaction_mode = "control_fully"
        session.connection()
        session.join_transaction_mode = "create_savepoint"
    try:
        with spans.inside(scope.span):
            returned = function(tx, *args)
            # An async step is called from a greenlet, which hands its coroutine back to the event loop.
            result = keep(returned if tx is session else await_(returned))
        session._end(keep=True)
    except Exception:
        session._end(keep=False)
        raise
    return result, session._staged
