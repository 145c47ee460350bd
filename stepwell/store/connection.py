"""The connection for Stepwell's own statements. A user's code shares its transaction through `user_connection.py`."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, CursorResult, Engine
from sqlalchemy.util import immutabledict

from stepwell.store import pipeline
from stepwell.store.keys import VAULT_OPTION
from stepwell.store.pipeline import COMMIT, Statement

SAVEPOINT = ("SAVEPOINT stepwell",)
"""The savepoint that is set before a user's code runs. A refusal rolls back to it."""
SAVE_SETTINGS = "stepwell.save_settings()"
"""A SQL expression that saves the session's settings before a user's code can change them."""

# This is plain SQL, because a role that the user's code has set may not be allowed to call Stepwell's functions.
_RESTORE_ROLE = (
    "SELECT set_config('stepwell.step_role', current_setting('role'), true),"
    " set_config('stepwell.step_user', current_setting('session_authorization'), true), "
    + ", ".join(
        f"CASE WHEN current_setting('{name}') <> current_setting('{saved}')"
        f" THEN set_config('{name}', current_setting('{saved}'), false) END"
        for name, saved in (("session_authorization", "stepwell.own_user"), ("role", "stepwell.own_role"))
    ),
)
_AFTER_USER_CODE = [("RELEASE stepwell",), _RESTORE_ROLE, ("SELECT stepwell.restore_settings()",)]
# The user's deferred triggers run at the commit, and need the role and the search path that the user's code set.
_RESTORE_STEP_SETTINGS = ("SELECT stepwell.restore_step_settings()",)

_PLACEHOLDER = re.compile(r"%(?:%|s|\((\w+)\)s)")
# asyncpg lets the server guess each type, which takes `now() - $1` for the difference of two times.
_CASTS = {timedelta: "::interval", datetime: "::timestamptz"}


class StoreConnection(Connection):
    """A connection that ignores the listeners and execution options of a user's engine.

    It accepts psycopg's `%s` and `%(name)s` placeholders with asyncpg too.
    """

    def __init__(self, engine: Engine, isolation_level: str | None = None) -> None:
        self._deferred: Sequence[Statement] = ()
        self._has_step_settings = False
        self.has_run_user_code = False
        self._is_asyncpg = engine.dialect.driver == "asyncpg"
        super().__init__(engine)
        self.users_options = self._execution_options
        self.isolation_level = isolation_level
        """The isolation level that was requested, or `None` for the engine's default."""
        self.is_ready_for_user_code = False
        del self.dispatch
        self._execution_options = immutabledict(
            {name: value for name, value in self.users_options.items() if name == VAULT_OPTION}
        )
        if isolation_level or self.connection.dbapi_connection.autocommit:  # type: ignore[union-attr]
            self.execution_options(isolation_level=isolation_level or self.default_isolation_level)

    def exec_driver_sql(
        self, statement: str, parameters: Any = None, execution_options: Any = None
    ) -> CursorResult[Any]:
        """Run any deferred statements, and then this one."""
        if self._deferred:
            self.exchange([])
        if self._is_asyncpg and parameters:
            statement, parameters = _with_numbered_placeholders(statement, parameters)
        return super().exec_driver_sql(statement, parameters, execution_options)

    def exchange(self, statements: Sequence[Statement]) -> str | None:
        """Run any deferred statements and then these, in one round trip if the driver is psycopg.

        Return the first value of the last statement that gave a row.
        """
        statements, self._deferred = [*self._deferred, *statements], ()
        if statements[-1] is COMMIT and self._has_step_settings:
            # Between the first call of a Stepwell function and the commit there are only such calls, so they merge.
            calls = (index for index, (sql, *_) in enumerate(statements) if sql.startswith("SELECT stepwell."))
            first = next(calls, -1)
            statements = [*statements[:first], _merge_calls(*statements[first:-1], _RESTORE_STEP_SETTINGS), COMMIT]
            self._has_step_settings = False
        if not self._is_asyncpg:
            return pipeline.exchange(self, statements)
        value = None
        for sql, *values in statements:
            if (sql,) == COMMIT:
                self.commit()
            elif (result := super().exec_driver_sql(sql, tuple(values))).returns_rows:
                value = result.scalar()
        return value

    def defer(self, statement: Statement) -> None:
        """Have a statement run before the next one, in the same round trip."""
        self._deferred = [*self._deferred, statement]

    def commit(self) -> None:
        """Commit, under the settings that the user's code chose, if any has run."""
        if self._has_step_settings:
            self.exchange([COMMIT])
        super().commit()

    def rollback(self) -> None:
        """Roll back, and drop any deferred statements."""
        self._deferred, self._has_step_settings = (), False
        self.is_ready_for_user_code = False
        super().rollback()

    def begin_user_code(self) -> None:
        """Save the settings and set the savepoint for a refusal, unless the claim has already done so."""
        if not self.is_ready_for_user_code:
            self.exchange([(f"SELECT {SAVE_SETTINGS}",), SAVEPOINT])
        self.is_ready_for_user_code = False
        self.has_run_user_code = True

    def keep_user_code(self) -> None:
        """Keep the user's writes, and restore Stepwell's settings.

        The SQL is deferred until the next statement, so that it costs no round trip.
        """
        self._deferred, self._has_step_settings = _AFTER_USER_CODE, True

    def discard_user_code(self) -> None:
        """Roll back the user's writes and settings to the savepoint."""
        self._deferred, self._has_step_settings = (), False
        self.exec_driver_sql("ROLLBACK TO SAVEPOINT stepwell")

    def has_lost_its_transaction(self) -> bool:
        """Return whether raw SQL, such as a `ROLLBACK` sent as text, has ended the transaction."""
        driver: Any = self.connection.driver_connection
        return not driver.is_in_transaction() if self._is_asyncpg else pipeline.is_idle(driver)


def as_store_connection(connection: Connection) -> StoreConnection:
    """Return a connection from `Database.run` as the `StoreConnection` that it is."""
    assert isinstance(connection, StoreConnection), "it comes from Database.run"
    return connection


def _merge_calls(*calls: Statement) -> Statement:
    """Merge function calls into one `SELECT`, which Postgres parses faster."""
    expressions, values = [], list[str | None]()
    for sql, *own in calls:
        expressions.append(_renumbered(sql.removeprefix("SELECT "), len(values)))
        values += own
    return f"SELECT {', '.join(expressions)}", *values


@lru_cache
def _renumbered(sql: str, offset: int) -> str:
    return re.sub(r"\$(\d+)", lambda number: f"${int(number[1]) + offset}", sql)


def _with_numbered_placeholders(
    statement: str, parameters: Sequence[Any] | Mapping[str, Any]
) -> tuple[str, tuple[Any, ...]]:
    """Return the statement with `$1`, `$2` and so on in place of psycopg's placeholders, and its values."""
    values: list[Any] = []
    numbers: dict[str | int, int] = {}

    def placeholder(match: re.Match[str]) -> str:
        if match[0] == "%%":
            return "%"
        name: Any = match[1] or len(values)
        if name not in numbers:
            values.append(parameters[name])
            numbers[name] = len(values)
        return f"${numbers[name]}{_CASTS.get(type(parameters[name]), '')}"

    return _PLACEHOLDER.sub(placeholder, statement), tuple(values)
