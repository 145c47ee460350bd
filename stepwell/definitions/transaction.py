"""The session that a step is given."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from opentelemetry.trace import INVALID_SPAN, Span
from pydantic import BaseModel
from sqlalchemy import Connection, Engine, event
from sqlalchemy.exc import InvalidRequestError
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session, SessionTransaction

from stepwell.definitions.changes import Change, Update, outbox_row
from stepwell.definitions.event import Model
from stepwell.definitions.resources import Resource, find_resource
from stepwell.errors import StepwellError
from stepwell.protocol.values import Json, read_state
from stepwell.protocol.values.parts import load_attributes
from stepwell.protocol.values.state import made_defaults
from stepwell.store.user_connection import UserConnection, not_allowed

ADDED_NAMES = ("emit", "update", "state", "resource", "saga_id", "undo_reason")


@dataclass
class TransactionContext:
    """Whom a transaction works for, and what it has staged."""

    saga_id: str
    resources: Sequence[object]
    check_event: Callable[[type[BaseModel]], None]
    """Raises if an event of this class must not be emitted."""
    undo_reason: str | None = None
    event_key: str | None = None
    """In a handler, which has no saga: the key of the event that it handles."""
    state: Mapping[str, Json] = field(default_factory=dict)
    span: Span = INVALID_SPAN
    staged: list[Change] = field(default_factory=list)
    defaults: dict[str, Json] = field(default_factory=dict)
    """The channels that a default factory has filled in this transaction. A rollback does not make them anew."""
    has_ended: bool = False

    def require_open(self) -> None:
        if self.has_ended:
            raise InvalidRequestError("This transaction's step has ended, so nothing more can be done in it.")


class _Additions:
    """What both kinds of transaction add to SQLAlchemy's session."""

    _scope: TransactionContext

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
        self._scope.require_open()
        row = outbox_row(event, (self._scope.event_key or self.saga_id) if key is None else key)
        self._scope.check_event(type(event))
        self._scope.staged.append(row)

    def update(self, /, **channels: object) -> None:
        """Change the saga's state, in this commit's checkpoint."""
        self._scope.require_open()
        if not self.saga_id:
            raise TypeError("A handler has no saga, and so no state to update.")
        self._scope.staged.append(Update(copy.deepcopy(channels)))

    def resource(self, kind: type[Resource]) -> Resource:
        """The object of this type that the worker was given in `resources=[...]`, such as its settings."""
        return find_resource(self._scope.resources, kind)

    def state(self, model: type[Model]) -> Model:
        """The saga's state as its last checkpoint has it, without this step's own updates."""
        scope = self._scope
        scope.require_open()
        scope.defaults |= made_defaults(model, {**scope.state, **scope.defaults})
        return read_state(model, {**scope.state, **scope.defaults})


class SyncTransaction(_Additions, Session):
    """All or nothing, for a plain `def` step: a SQLAlchemy `Session` that Stepwell commits when the step returns."""

    _on_commit: Callable[[], None] | None = None
    """Set once the step has returned, and with it `_result`."""
    _result: object = None

    def __init__(self, *args: Any, **options: Any) -> None:
        self._staged_before: dict[SessionTransaction, int] = {}
        options.update(join_transaction_mode="control_fully", autobegin=True)
        super().__init__(*args, **options)

    def begin(self, nested: bool = False) -> SessionTransaction:
        if not nested:
            raise not_allowed("begin")
        return super().begin(nested)

    def commit(self) -> None:
        if not self._on_commit or self._scope.has_ended:
            raise not_allowed("commit")
        super().commit()

    def close(self) -> None:
        if not self._scope.has_ended:
            raise not_allowed("close")
        super().close()

    def reset(self) -> None:
        raise not_allowed("close")

    def rollback(self) -> None:
        """Discard all that the step has done so far, events and state updates too."""
        self._scope.require_open()
        super().rollback()
        self._user_connection().rollback()  # which the step may have used without the session
        self._scope.staged.clear()

    def flush(self, *args: Any, **options: Any) -> None:
        super().flush(*args, **options)
        if self._on_commit:
            self._load_result()

    def get_bind(self, *args: Any, **options: Any) -> Engine | Connection:
        self._scope.require_open()
        bind, connection = super().get_bind(*args, **options), self._user_connection()
        if bind is not connection and bind is not connection.engine and not _is_same_engine(bind, connection):
            raise StepwellError(
                "its session chose another engine, whose writes would not be part of the step's commit. "
                "Give Stepwell a sessionmaker that uses one, and reach any other database in an effect."
            )
        return connection

    def _autobegin_t(self, begin: bool = False) -> SessionTransaction:
        # Every way to add, delete or load an object passes through here.
        self._scope.require_open()
        return super()._autobegin_t(begin)

    def _user_connection(self) -> UserConnection:
        assert isinstance(self.bind, UserConnection)
        return self.bind

    def _load_result(self) -> None:
        if self.identity_map:
            with self.no_autoflush:
                load_attributes(self._result)


class Transaction(_Additions, AsyncSession):
    """All or nothing, for an `async def` step: a SQLAlchemy `AsyncSession` that Stepwell commits when it returns."""

    sync_session_class = SyncTransaction
    sync_session: SyncTransaction


def own_channels(tx: Transaction) -> Mapping[str, Json]:
    return tx._scope.state


def write_own_channels(tx: Transaction, channels: Mapping[str, Json]) -> None:
    tx._scope.staged.append(Update(channels, is_own=True))


def _is_same_engine(bind: Engine | Connection, connection: Connection) -> bool:
    options = connection.get_execution_options().items()
    is_same_pool = isinstance(bind, Engine) and bind.pool is connection.engine.pool
    return is_same_pool and all(option in options for option in bind.get_execution_options().items())


@event.listens_for(SyncTransaction, "before_commit", insert=True)
def _allow_only_savepoints(session: SyncTransaction) -> None:
    if not (session._on_commit or session.in_nested_transaction()):
        raise not_allowed("commit")


@event.listens_for(SyncTransaction, "after_commit", insert=True)
def _commit_without_statements(session: SyncTransaction) -> None:
    # A session that has sent nothing has no connection to commit, and the user's own listeners come next.
    if session._on_commit and not session.in_nested_transaction():
        session._on_commit()


@event.listens_for(SyncTransaction, "after_transaction_create")
def _mark_savepoint(session: SyncTransaction, transaction: SessionTransaction) -> None:
    # The connection does the same, but hears of a savepoint only at its first statement.
    if transaction.nested:
        session._staged_before[transaction] = len(session._scope.staged)


@event.listens_for(SyncTransaction, "after_soft_rollback")
def _discard_with_savepoint(session: SyncTransaction, transaction: SessionTransaction) -> None:
    if transaction in session._staged_before:
        del session._scope.staged[session._staged_before[transaction] :]
