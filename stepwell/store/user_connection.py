"""The connection behind a user's session. What SQLAlchemy treats as its transaction is a savepoint in Stepwell's.

The private methods override SQLAlchemy's own, to keep a user's code from ending Stepwell's transaction.
"""

from collections.abc import Callable
from typing import Any

from sqlalchemy import URL, Connection, PoolProxiedConnection, RootTransaction
from sqlalchemy.exc import InvalidRequestError

from stepwell.errors import StepwellError
from stepwell.store.connection import StoreConnection
from stepwell.store.isolation import parse_isolation_level


class RestartTransaction(BaseException):
    """Raised to rerun a user's function in another kind of transaction: on a thread, or at another isolation level.

    It is a `BaseException`, so that the function's own `except Exception` does not catch it.
    """

    def __init__(self, *, blocking: bool | None = None, isolation_level: str | None = None) -> None:
        self.blocking, self.isolation_level = blocking, isolation_level


def not_allowed(action: str) -> StepwellError:
    """Return the error for a step that tries to commit, close or end its transaction."""
    return StepwellError(
        f"a step cannot {action} its transaction; Stepwell commits when it returns. "
        "Use flush() to send writes early, or begin_nested() for a savepoint."
    )


class UserConnection(Connection):
    """A view of Stepwell's connection that has the listeners and execution options of the user's engine.

    `staged` is the list of changes held in memory, such as events. A rollback removes them along with the writes.
    """

    def __init__(self, store: StoreConnection, staged: list[Any]) -> None:
        super().__init__(store.engine, store.connection, _has_events=False, _allow_revalidate=False)
        self.dispatch = self.dispatch._join(store.engine.dispatch)
        self._execution_options = store.users_options
        self._store, self._staged = store, staged
        self._staged_before: dict[str, int] = {}
        self._is_read_only = False
        self.on_commit: Callable[[], None] | None = None
        """The function that makes the real commit. It is set once the user's function has returned."""
        self.restart: RestartTransaction | None = None
        """The `RestartTransaction` that was raised, kept here in case the user's code swallows it."""

    def end(self) -> None:
        """Detach from Stepwell's connection, so that any later use raises an error."""
        self._dbapi_connection = None

    def stage(self, change: object) -> None:
        """Add an in-memory change that commits or rolls back with this connection's writes."""
        if self.closed:
            raise InvalidRequestError("This connection's step has ended, so nothing more can be done in it.")
        self._staged.append(change)

    def execution_options(self, **options: Any) -> Connection:
        """Set options as SQLAlchemy does, without changing the driver's connection, which Stepwell shares."""
        names = self.dialect.connection_characteristics  # type: ignore[attr-defined]
        characteristics = {name: options.pop(name) for name in list(options) if name in names}
        if characteristics and self._transaction:
            return super().execution_options(**options, **characteristics)  # This raises, as it would without Stepwell.
        if "isolation_level" in characteristics:
            self._require_isolation_level(characteristics["isolation_level"])
        self._is_read_only = characteristics.get("postgresql_readonly", self._is_read_only)
        super().execution_options(**options)
        self._execution_options = self._execution_options.union(characteristics)
        return self

    def _require_isolation_level(self, name: str) -> None:
        """Raise `RestartTransaction` unless the transaction has this level.

        Postgres accepts an isolation level only before the first statement, and Stepwell has already run one.
        """
        try:
            level = parse_isolation_level(name)
        except ValueError as error:
            raise StepwellError(str(error)) from None
        if level != self._store.isolation_level:
            self.restart = RestartTransaction(isolation_level=level)
            raise self.restart

    def in_transaction(self) -> bool:
        """Return true while open. Otherwise a library given this connection would begin and commit its own."""
        return not self.closed

    def commit(self) -> None:
        raise not_allowed("commit")

    def close(self) -> None:
        raise not_allowed("close")

    def invalidate(self, exception: BaseException | None = None) -> None:
        self._store.invalidate(exception)
        self.end()

    @property
    def url(self) -> URL:
        """The engine's URL, for code that assumes that its session is bound to an engine."""
        return self.engine.url

    def require_alive(self) -> None:
        """Raise `InvalidRequestError` if Stepwell's connection has been invalidated."""
        if self._store.invalidated:
            raise InvalidRequestError(
                "the step's connection was lost, or a statement on it was cancelled, and its transaction with it. "
                "To go on after a slow statement, use SET LOCAL statement_timeout inside begin_nested()"
            )

    def _revalidate_connection(self) -> PoolProxiedConnection:
        self.require_alive()
        return super()._revalidate_connection()

    def _get_required_transaction(self) -> RootTransaction:
        return self._transaction or self.begin()

    def _begin_impl(self, transaction: RootTransaction) -> None:
        super()._begin_impl(transaction)
        if self._is_read_only:
            self._store.exec_driver_sql("SET TRANSACTION READ ONLY")  # The setting ends with the savepoint.

    def _execute_context(self, *args: Any, **options: Any) -> Any:
        if not self.closed and self._store.has_lost_its_transaction():
            raise not_allowed("end")
        return super()._execute_context(*args, **options)

    def _commit_impl(self) -> None:
        if not self.on_commit:
            raise not_allowed("commit")
        self.dispatch.commit(self)
        self.on_commit()

    def _rollback_impl(self) -> None:
        self.dispatch.rollback(self)
        if not self.closed:
            self._staged.clear()
            self._store.discard_user_code()

    def _savepoint_impl(self, name: str | None = None) -> str:
        name = super()._savepoint_impl(name)
        self._staged_before[name] = len(self._staged)
        return name

    def _rollback_to_savepoint_impl(self, name: str) -> None:
        super()._rollback_to_savepoint_impl(name)
        del self._staged[self._staged_before[name] :]
