"""Run an app's env.py against the database that Stepwell was given, whichever way env.py connects."""

import asyncio
import contextvars
import logging
import logging.config
import os
import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationContext, RevisionStep
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, text

from stepwell.errors import SetupError
from stepwell.store.alembic_project import explaining_errors
from stepwell.store.failover import has_several_hosts
from stepwell.store.revisions import applied_revisions, head_revisions
from stepwell.store.urls import connection_parameters, sqlalchemy_url

# For a role named stepwell, "$user" on the search path would draw everyone's tables into our schema.
LEAVE_OUR_SCHEMA = """
SELECT set_config('search_path', (
    SELECT coalesce(string_agg(quote_ident(name), ', '), 'public')
    FROM unnest(current_schemas(false)) AS name WHERE name <> 'stepwell'
), false)
WHERE current_schema() = 'stepwell'
"""

_SCHEMA_OF_TABLE = text("""
SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
WHERE relname = :name AND pg_table_is_visible(pg_class.oid)
""")


def upgrade_app(url: str | URL, lock: Connection, config: Config, scripts: ScriptDirectory) -> None:
    """Apply the app's revisions, and check that they were committed.

    `lock` is a connection to the target database, in the transaction that holds the migration lock.
    """
    # An advisory lock is visible only within its database, so it identifies the database behind any name or proxy.
    marker = secrets.randbits(62)
    lock.exec_driver_sql(f"SELECT pg_advisory_xact_lock({marker})")
    upgrade = _Upgrade(config, scripts, marker)
    with lock.engine.connect() as connection:
        connection.exec_driver_sql(LEAVE_OUR_SCHEMA)
        connection.commit()
        config.attributes["connection"] = connection
        config.set_main_option("sqlalchemy.url", sqlalchemy_url(url).replace("%", "%%"))
        with explaining_errors(Path(scripts.dir), "applied"):
            with _preserving_logging(config), _database_url_in_environment(url):
                _outside_event_loop(upgrade.run)
            connection.commit()
    with lock.engine.connect() as connection:
        upgrade.require_committed(connection)


class _Upgrade:
    """One run of `alembic upgrade heads` that records which database and which version tables env.py uses."""

    def __init__(self, config: Config, scripts: ScriptDirectory, marker: int) -> None:
        self._scripts, self._marker = scripts, marker
        self._env = Path(scripts.dir) / "env.py"
        self._environment = EnvironmentContext(config, scripts, fn=self._steps, destination_rev="heads")
        # The method is replaced on the instance, since `alembic.context` does not work with a subclass.
        self._environment.configure = self._configure  # type: ignore[method-assign]
        self._is_on_target = False
        self._version_tables: set[tuple[str | None, str]] = set()

    def run(self) -> None:
        with self._environment:
            self._scripts.run_env()

    def require_committed(self, connection: Connection) -> None:
        """Raise `SetupError` unless every version table that env.py used now has the head revisions."""
        if not self._version_tables:
            raise SetupError(f"The app's tables are not up to date: {self._env} never calls context.run_migrations().")
        for schema, name in self._version_tables:
            if missing := head_revisions(self._scripts) - applied_revisions(connection, schema, name):
                raise SetupError(
                    f"The app's tables are not up to date: {self._env} ran, but did not commit revision "
                    f"{', '.join(sorted(missing))}. If it runs SQL before context.configure(), "
                    "call connection.commit() after that SQL."
                )

    def _configure(self, connection: Connection | None = None, *args: Any, **options: Any) -> None:
        self._is_on_target = connection is not None and self._prepare(connection)
        # An environment for several databases may go on to the others.
        if not self._is_on_target and not self._version_tables:
            where = connection.engine.url.set(query={}) if connection else "no connection"
            raise SetupError(
                f"{self._env} uses another database ({where}) than the one being migrated, so none of the app's "
                'revisions were applied to either. Have it use config.get_main_option("sqlalchemy.url") or '
                'config.attributes["connection"], both of which Stepwell sets.'
            )
        EnvironmentContext.configure(self._environment, connection, *args, **options)

    def _prepare(self, connection: Connection) -> bool:
        """Return whether the connection is to the target database, and if so correct its search path."""
        if connection.dialect.name != "postgresql":
            return False
        was_in_transaction = connection.in_transaction()
        is_on_target = not connection.scalar(text(f"SELECT pg_try_advisory_xact_lock_shared({self._marker})"))
        if is_on_target:
            connection.execute(text(LEAVE_OUR_SCHEMA))
        # Alembic commits nothing on a connection that it finds in a transaction.
        if not was_in_transaction:
            connection.commit()
        return is_on_target

    def _steps(self, applied: Any, context: MigrationContext) -> list[RevisionStep]:
        if self._is_on_target and (connection := context.connection):
            name, schema = context.version_table, context.version_table_schema
            schema = (connection.get_execution_options().get("schema_translate_map") or {}).get(schema, schema)
            self._version_tables.add((schema or connection.scalar(_SCHEMA_OF_TABLE, {"name": name}), name))
        self._scripts.get_revisions(applied)  # This raises an error that names any revision the project lacks.
        newest_first = list(self._scripts.iterate_revisions("heads", applied, implicit_base=True))
        return [RevisionStep(self._scripts.revision_map, script, is_upgrade=True) for script in reversed(newest_first)]


def _outside_event_loop(work: Callable[[], None]) -> None:
    """Call `work` on a thread with no running event loop, since an async env.py calls `asyncio.run()`."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1, thread_name_prefix="stepwell-migrate") as thread:
            return thread.submit(contextvars.copy_context().run, work).result()
    return work()


@contextmanager
def _preserving_logging(config: Config) -> Iterator[None]:
    """Skip env.py's fileConfig(), which would close every handler in the process and disable every logger."""
    file_config = logging.config.fileConfig

    def skip_alembic_ini(fname: Any, *args: Any, **options: Any) -> None:
        if fname != config.config_file_name:
            file_config(fname, *args, **options)

    root = logging.getLogger()
    loggers = [
        root,
        *(logger for logger in list(root.manager.loggerDict.values()) if isinstance(logger, logging.Logger)),
    ]
    before = [(logger, logger.disabled) for logger in loggers]
    handlers, level = root.handlers[:], root.level
    logging.config.fileConfig = skip_alembic_ini
    try:
        yield
    finally:
        logging.config.fileConfig = file_config
        # An env.py may also have set logging up in some other way.
        root.handlers[:] = handlers
        root.setLevel(level)
        for logger, disabled in before:
            logger.disabled = disabled


@contextmanager
def _database_url_in_environment(url: str | URL) -> Iterator[None]:
    """Point `DATABASE_URL` at the target database until the block ends.

    An env.py often reads that variable. Under `stepwell dev` or the test kit, it is unset or names another database.
    """
    before = os.environ.get("DATABASE_URL")
    # With several hosts, the URL as the user wrote it may lead to a standby.
    if before is None or before.strip() != url or has_several_hosts(connection_parameters(url)):
        os.environ["DATABASE_URL"] = sqlalchemy_url(url)
    try:
        yield
    finally:
        if before is None:
            os.environ.pop("DATABASE_URL", None)
        else:
            os.environ["DATABASE_URL"] = before
