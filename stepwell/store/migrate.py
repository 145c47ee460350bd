"""Bring Stepwell's, LangGraph's and the app's tables up to date."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from langgraph.checkpoint.postgres import PostgresSaver
from psycopg.rows import dict_row
from sqlalchemy import URL, Connection

from stepwell.errors import SetupError
from stepwell.store.alembic_project import open_project
from stepwell.store.app_upgrade import LEAVE_OUR_SCHEMA, upgrade_app
from stepwell.store.catalog import require_free_checkpoint_names
from stepwell.store.database import sync_engine
from stepwell.store.readiness import MIGRATIONS, unknown_revisions
from stepwell.store.urls import connection_parameters

_ADVISORY_LOCK_ID = int.from_bytes(b"stepwell")
_LOCK_POLL_SECONDS = 0.1

# Alembic keeps the running migration in module globals.
_ALEMBIC_IN_USE = threading.RLock()


def migrate(
    url: str | URL, app_migrations: str | Path | None = None, *, check: Callable[[Connection], None] | None = None
) -> None:
    """Apply LangGraph's, Stepwell's and the app's migrations, in that order.

    It is safe to repeat, and to run from several hosts at once. `check` may raise to refuse the database. It is called
    before any change, and while no other host is migrating.
    """
    with _ALEMBIC_IN_USE, ExitStack() as stack:
        project = stack.enter_context(open_project(app_migrations)) if app_migrations else None
        engine = sync_engine(url)
        stack.callback(engine.dispose)
        with engine.connect() as lock, _migration_lock(lock):
            with engine.connect() as connection:
                if check:
                    check(connection)
                require_free_checkpoint_names(connection)
            # LangGraph builds its indexes concurrently, which cannot be done inside a transaction.
            with psycopg.connect(
                **connection_parameters(url), autocommit=True, prepare_threshold=None, row_factory=dict_row
            ) as plain:
                plain.execute(LEAVE_OUR_SCHEMA)
                PostgresSaver(plain).setup()
            with engine.begin() as connection:
                if not connection.exec_driver_sql("SELECT to_regnamespace('stepwell')").scalar():
                    connection.exec_driver_sql("CREATE SCHEMA stepwell")
                if not unknown_revisions(connection):
                    _upgrade(connection, MIGRATIONS)
            if project:
                upgrade_app(url, lock, *project)


@contextmanager
def _migration_lock(connection: Connection) -> Iterator[None]:
    """Keep other hosts from migrating until the block ends.

    The lock belongs to a transaction, since PgBouncer keeps no session. It is polled, since a waiting statement holds
    a snapshot, and the holder's CREATE INDEX CONCURRENTLY would wait for that snapshot in turn.
    """
    while True:
        connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
        if connection.exec_driver_sql(f"SELECT pg_try_advisory_xact_lock({_ADVISORY_LOCK_ID})").scalar():
            break
        connection.rollback()
        time.sleep(_LOCK_POLL_SECONDS)
    connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
    yield
    connection.rollback()


def _upgrade(connection: Connection, scripts: Path) -> None:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(scripts).replace("%", "%%"))
    try:
        command.upgrade(config, "heads")
    except CommandError as error:
        raise SetupError(f"The migrations in {scripts} cannot be applied: {error}") from None
