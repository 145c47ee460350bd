"""Stepwell's own side of a transaction. `user_connection.py` is the side that a user's code is given."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, CursorResult, Engine
from sqlalchemy.util import immutabledict

from stepwell.store import pipeline
from stepwell.store.keys import VAULT_OPTION
from stepwell.store.pipeline import COMMIT, Statement

SAVEPOINT = ("SAVEPOINT stepwell",)
SAVE_SETTINGS = "stepwell.save_settings()"
"""SQL, to be selected. It and the savepoint come before a user's code."""

# Not a function like the rest, since the user's role may have no right to call one of Stepwell's.
_RESTORE_ROLE = (
    "SELECT set_config('stepwell.step_role', current_setting('role'), true),"
    " set_config('stepwell.step_user', current_setting('session_authorization'), true), "
    + ", ".join(
        f"CASE WHEN current_setting('{name}') <> current_setting('{own}')"
        f" THEN set_config('{name}', current_setting('{own}'), false) END"
        for name, own in (("session_authorization", "stepwell.own_user"), ("role", "stepwell.own_role"))
    ),
)
_AFTER_USER_CODE = [("RELEASE stepwell",), _RESTORE_ROLE, ("SELECT stepwell.restore_settings()",)]
# The user's deferred triggers run at the commit, and need the role and the search path that the user's code set.
_RESTORE_STEP_SETTINGS = ("SELECT stepwell.restore_step_settings()",)

_PLACEHOLDER = re.compile(r"%(?:%|s|\((\w+)\)s)")
# asyncpg lets the server guess each type, which takes `now() - $1` for the difference of two times.
_CASTS = {timedelta: "::interval", datetime: "::timestamptz"}


class StoreConnection(Connection):
    """The listeners and the execution options of a user's engine do not apply to it. It takes `%s` on any driver."""

    def __init__(self, engine: Engine, isolation_level: str | None = None) -> None:
        self._ahead: Sequence[Statement] = ()
        self._has_step_settings = False
        self.has_run_user_code = False
        self._is_asyncpg = engine.dialect.driver == "asyncpg"
        super().__init__(engine)
        self.users_options = self._execution_options
        self.isolation_level = isolation_level
        """What was asked for. `None` is the engine's."""
        self.is_ready_for_user_code = False
        del self.dispatch
        self._execution_options = immutabledict(
            {name: on for name, on in self.users_options.items() if name == VAULT_OPTION}
        )
        if isolation_level or self.connection.dbapi_connection.autocommit:  # type: ignore[union-attr]
            self.execution_options(isolation_level=isolation_level or self.default_isolation_level)

    def exec_driver_sql(
        self, statement: str, parameters: Any = None, execution_options: Any = None
    ) -> CursorResult[Any]:
        if self._ahead:
            self.exchange([])
        if self._is_asyncpg and parameters:
            statement, parameters = _numbered(statement, parameters)
        return super().exec_driver_sql(statement, parameters, execution_options)

    def exchange(self, statements: Sequence[Statement]) -> str | None:
        """Run them in one round trip, if the driver can. Gives the first value of the last one that has a row."""
        statements, self._ahead = [*self._ahead, *statements], ()
        if statements[-1] is COMMIT and self._has_step_settings:
            # From the first call of one of Stepwell's functions to the commit, there is nothing but such calls.
            first = next((at for at, one in enumerate(statements) if one[0].startswith("SELECT stepwell.")), -1)
            statements = [*statements[:first], _joined(*statements[first:-1], _RESTORE_STEP_SETTINGS), COMMIT]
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

    def commit(self) -> None:
        if self._has_step_settings:
            self.exchange([COMMIT])
        super().commit()

    def rollback(self) -> None:
        self._ahead, self._has_step_settings = (), False
        self.is_ready_for_user_code = False
        super().rollback()

    def begin_user_code(self) -> None:
        """Note the settings, and set the savepoint that a refusal goes back to, unless the claim has done so."""
        if not self.is_ready_for_user_code:
            self.exchange([(f"SELECT {SAVE_SETTINGS}",), SAVEPOINT])
        self.is_ready_for_user_code = False
        self.has_run_user_code = True

    def keep_user_code(self) -> None:
        """Take the settings back. That goes with the next statement, so that it costs no round trip."""
        self._ahead, self._has_step_settings = _AFTER_USER_CODE, True

    def discard_user_code(self) -> None:
        """This takes back its settings too."""
        self._ahead, self._has_step_settings = (), False
        self.exec_driver_sql("ROLLBACK TO SAVEPOINT stepwell")

    def has_lost_its_transaction(self) -> bool:
        """Whether SQL that was sent as text has ended it."""
        driver: Any = self.connection.driver_connection
        return not driver.is_in_transaction() if self._is_asyncpg else pipeline.is_idle(driver)


def own(connection: Connection) -> StoreConnection:
    assert isinstance(connection, StoreConnection), "it comes from Database.run"
    return connection


def _joined(*calls: Statement) -> Statement:
    """Calls of functions as one statement, which Postgres parses faster. At most one of them has values."""
    expressions = [sql.removeprefix("SELECT ") for sql, *_ in calls]
    return f"SELECT {', '.join(expressions)}", *(value for _, *values in calls for value in values)


def _numbered(statement: str, parameters: Sequence[Any] | Mapping[str, Any]) -> tuple[str, tuple[Any, ...]]:
    """With `$1` and so on in place of psycopg's placeholders."""
    values: list[Any] = []
    places: dict[str | int, int] = {}

    def placeholder(found: re.Match[str]) -> str:
        if found[0] == "%%":
            return "%"
        name: Any = found[1] or len(values)
        if name not in places:
            values.append(parameters[name])
            places[name] = len(values)
        return f"${places[name]}{_CASTS.get(type(parameters[name]), '')}"

    return _PLACEHOLDER.sub(placeholder, statement), tuple(values)
