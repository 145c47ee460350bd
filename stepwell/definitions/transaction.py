"""The transaction that a step, an undo or a handler is given: a SQLAlchemy session with a few more methods."""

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
from stepwell.protocol.values.state import generate_defaults
from stepwell.store.streams import NewChunk
from stepwell.store.user_connection import UserConnection, not_allowed

ADDED_NAMES = ("emit", "update", "state", "resource", "saga_id", "undo_reason")


@dataclass
class TransactionContext:
    """The saga or the event that a transaction works for, and the events and updates that it has staged."""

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
    on_commit: Callable[[], None] | None = None
    """Makes the real commit. It is set once the user's function has returned, and with it `result`."""
    result: object = None

    def require_open(self) -> None:
        """Raise if the function that this transaction belongs to has ended."""
        if self.has_ended:
            raise InvalidRequestError("This transaction's step has ended, so nothing more can be done in it.")


class _Additions:
    """What both kinds of transaction add to SQLAlchemy's session."""

    _context: TransactionContext

    @property
    def saga_id(self) -> str:
        """The id of the workflow that runs this step. In a handler it is the empty string."""
        return self._context.saga_id

    @property
    def undo_reason(self) -> str | None:
        """Why the saga is being undone: a refusal's reason, `"cancelled"`, or the error's type. `None` in a step."""
        return self._context.undo_reason

    def emit(self, event: BaseModel, *, key: object = None) -> None:
        """Put an event in the outbox. It is stored only if this transaction commits.

        Args:
            event: A Pydantic model, usually an `Event`.
            key: Events with the same key are delivered in order. By default it is the saga's id, or in a handler the
                key of the event that it handles.

        Raises:
            StepwellError: The event cannot be stored, such as one that is too large.
            SetupError: A handler of this worker takes another class with the same event type.
        """
        self._context.require_open()
        row = outbox_row(event, (self._context.event_key or self.saga_id) if key is None else key)
        self._context.check_event(type(event))
        self._context.staged.append(row)

    def update(self, /, **channels: object) -> None:
        """Change the saga's state, in the checkpoint of this commit.

        Args:
            **channels: The new value of each channel. A channel with a reducer merges it, and any other is replaced.
                The state is validated when the step returns.

        Raises:
            TypeError: This is a handler's transaction, which has no saga.
        """
        self._context.require_open()
        if not self.saga_id:
            raise TypeError("A handler has no saga, and so no state to update.")
        self._context.staged.append(Update(copy.deepcopy(channels)))

    def resource(self, kind: type[Resource]) -> Resource:
        """Return an object that the worker was given in `resources=[...]`, such as its settings.

        Args:
            kind: The object's class, or a base class of it.

        Returns:
            The one resource of that class.

        Raises:
            SetupError: The worker has no such resource, or more than one.
        """
        return find_resource(self._context.resources, kind)

    def state(self, model: type[Model]) -> Model:
        """Read the saga's state as its last checkpoint has it, without this step's own updates.

        Args:
            model: The Pydantic model of the state.

        Returns:
            The state. Changing it changes nothing: use `update`.
        """
        context = self._context
        context.require_open()
        context.defaults |= generate_defaults(model, {**context.state, **context.defaults})
        return read_state(model, {**context.state, **context.defaults})


class SyncTransaction(_Additions, Session):
    """The transaction of a plain `def` step: a SQLAlchemy `Session` that Stepwell commits when the step returns.

    The step's writes, events and state updates commit together with its journal entry, or not at all. Calling `commit`,
    `begin` or `close` fails the step. Use `flush` to send writes early, and `begin_nested` for a savepoint.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        self._staged_before: dict[SessionTransaction, int] = {}
        options.update(join_transaction_mode="control_fully", autobegin=True)
        super().__init__(*args, **options)

    def begin(self, nested: bool = False) -> SessionTransaction:
        if not nested:
            raise not_allowed("begin")
        return super().begin(nested)

    def commit(self) -> None:
        if not self._context.on_commit or self._context.has_ended:
            raise not_allowed("commit")
        super().commit()

    def close(self) -> None:
        if not self._context.has_ended:
            raise not_allowed("close")
        super().close()

    def reset(self) -> None:
        raise not_allowed("close")

    def rollback(self) -> None:
        """Discard all that the step has done so far, events and state updates too."""
        self._context.require_open()
        super().rollback()
        # The step may have used the connection without the session.
        self._user_connection().rollback()
        self._context.staged.clear()

    def flush(self, *args: Any, **options: Any) -> None:
        super().flush(*args, **options)
        if self._context.on_commit:
            load_result(self)

    def get_bind(self, *args: Any, **options: Any) -> Engine | Connection:
        self._context.require_open()
        bind, connection = super().get_bind(*args, **options), self._user_connection()
        if bind is not connection and bind is not connection.engine and not _is_same_engine(bind, connection):
            raise StepwellError(
                "its session chose another engine, whose writes would not be part of the step's commit. "
                "Give Stepwell a sessionmaker that uses one, and reach any other database in an effect."
            )
        return connection

    def _autobegin_t(self, begin: bool = False) -> SessionTransaction:
        # Every way to add, delete or load an object passes through here.
        self._context.require_open()
        return super()._autobegin_t(begin)

    def _user_connection(self) -> UserConnection:
        assert isinstance(self.bind, UserConnection)
        return self.bind


class Transaction(_Additions, AsyncSession):
    """The transaction of an `async def` step: a SQLAlchemy `AsyncSession` that Stepwell commits when it returns.

    The step's writes, events and state updates commit together with its journal entry, or not at all. Calling `commit`,
    `begin` or `close` fails the step. Use `flush` to send writes early, and `begin_nested` for a savepoint.
    """

    sync_session_class = SyncTransaction
    sync_session: SyncTransaction


def attach_context(tx: Transaction | SyncTransaction, context: TransactionContext) -> SyncTransaction:
    """Give a new session its context, and return its synchronous side."""
    session = tx.sync_session if isinstance(tx, Transaction) else tx
    tx._context = session._context = context
    return session


def load_result(session: SyncTransaction) -> None:
    """Load the expired attributes of ORM objects in the step's result, while the session can still query."""
    if session.identity_map:
        with session.no_autoflush:
            load_attributes(session._context.result)


def own_channels(tx: Transaction) -> Mapping[str, Json]:
    """Return the saga's state as plain JSON, with Stepwell's own channels, whose names begin with an underscore."""
    return tx._context.state


def write_own_channels(tx: Transaction, channels: Mapping[str, Json]) -> None:
    """Stage an update of Stepwell's own channels, which `tx.update` refuses."""
    tx._context.staged.append(Update(channels, is_internal=True))


def add_chunk(tx: Transaction, chunk: NewChunk) -> None:
    """Stage a chunk for the saga's stream."""
    tx._context.staged.append(chunk)


def _is_same_engine(bind: Engine | Connection, connection: Connection) -> bool:
    options = connection.get_execution_options().items()
    is_same_pool = isinstance(bind, Engine) and bind.pool is connection.engine.pool
    return is_same_pool and all(option in options for option in bind.get_execution_options().items())


@event.listens_for(SyncTransaction, "before_commit", insert=True)
def _allow_only_savepoints(session: SyncTransaction) -> None:
    if not (session._context.on_commit or session.in_nested_transaction()):
        raise not_allowed("commit")


@event.listens_for(SyncTransaction, "after_commit", insert=True)
def _commit_without_statements(session: SyncTransaction) -> None:
    # A session that has sent nothing has no connection to commit, and the user's own listeners come next.
    if session._context.on_commit and not session.in_nested_transaction():
        session._context.on_commit()


@event.listens_for(SyncTransaction, "after_transaction_create")
def _mark_savepoint(session: SyncTransaction, transaction: SessionTransaction) -> None:
    # The connection does the same, but learns of a savepoint only at its first statement.
    if transaction.nested:
        session._staged_before[transaction] = len(session._context.staged)


@event.listens_for(SyncTransaction, "after_soft_rollback")
def _discard_with_savepoint(session: SyncTransaction, transaction: SessionTransaction) -> None:
    if transaction in session._staged_before:
        del session._context.staged[session._staged_before[transaction] :]
