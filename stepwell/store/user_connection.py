"""The connection of a user's session. What SQLAlchemy takes for its transaction is a savepoint in Stepwell's."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import URL, Connection, PoolProxiedConnection, RootTransaction
from sqlalchemy.exc import InvalidRequestError

from stepwell.errors import StepwellError
from stepwell.store.connection import StoreConnection
from stepwell.store.isolation import isolation_level_named


class StartOver(BaseException):
    """The user's function needs another kind of transaction than it was given. It passes their `except Exception`."""

    def __init__(self, *, blocking: bool | None = None, isolation_level: str | None = None) -> None:
        self.blocking, self.isolation_level = blocking, isolation_level


def not_allowed(action: str) -> StepwellError:
    return StepwellError(
        f"a step cannot {action} its transaction; Stepwell commits when it returns. "
        "Use flush() to send writes early, or begin_nested() for a savepoint."
    )


class UserConnection(Connection):
    """It has the listeners and options of the user's engine. `staged` is what must be rolled back with its writes."""

    def __init__(self, store: StoreConnection, staged: list[Any]) -> None:
        super().__init__(store.engine, store.connection, _has_events=False, _allow_revalidate=False)
        self.dispatch = self.dispatch._join(store.engine.dispatch)
        self._execution_options = store.users_options
        self._store, self._staged = store, staged
        self._staged_before: dict[str, int] = {}
        self._is_read_only = False
        self.on_commit: Callable[[], None] | None = None
        """Set once the user's function has returned. It makes the real commit."""
        self.start_over: StartOver | None = None
        """Kept here too, in case the user's code swallows it."""

    def end(self) -> None:
        """From now on, any use raises."""
        self._dbapi_connection = None

    def stage(self, change: object) -> None:
        if self.closed:
            raise InvalidRequestError("This connection's step has ended, so nothing more can be done in it.")
        self._staged.append(change)

    def execution_options(self, **options: Any) -> Connection:
        asked = {name: options.pop(name) for name in list(options) if name in self.dialect.connection_characteristics}  # type: ignore[attr-defined]
        if asked and self._transaction:
            return super().execution_options(**options, **asked)  # which raises, as it would without Stepwell
        if "isolation_level" in asked:
            self._require_isolation_level(asked["isolation_level"])
        self._is_read_only = asked.get("postgresql_readonly", self._is_read_only)
        super().execution_options(**options)
        self._execution_options = self._execution_options.union(asked)
        return self

    def _require_isolation_level(self, name: str) -> None:
        """Postgres takes a level only before the first statement, which was Stepwell's."""
        try:
            level = isolation_level_named(name)
        except ValueError as error:
            raise StepwellError(str(error)) from None
        if level != self._store.isolation_level:
            self.start_over = StartOver(isolation_level=level)
            raise self.start_over

    def in_transaction(self) -> bool:
        """Always, or a library that is handed this connection would begin and commit one."""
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
        """For code that takes its session's bind to be an engine."""
        return self.engine.url

    def require_alive(self) -> None:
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
            self._store.exec_driver_sql("SET TRANSACTION READ ONLY")  # which ends with the savepoint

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
