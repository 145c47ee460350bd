"""The start-up check that a database is migrated and that LangGraph's tables can be reached."""

from pathlib import Path

from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.store import catalog
from stepwell.store.alembic_project import open_project
from stepwell.store.revisions import app_is_behind, applied_revisions, is_behind, known_revisions

MIGRATIONS = Path(__file__).parent / "migrations"

_NOT_MIGRATED = "The database is not migrated. Run `stepwell migrate`."


def require_migrated(connection: Connection, app_migrations: str | Path | None = None) -> None:
    """Raise `SetupError` unless Stepwell's, LangGraph's and the app's tables are up to date."""
    if is_behind(ScriptDirectory(MIGRATIONS), applied_revisions(connection, "stepwell")):
        raise SetupError(_NOT_MIGRATED)
    # This comes before the app's check, since a wrong search path hides the app's version table too.
    _require_checkpoints(connection)
    if app_migrations:
        with open_project(app_migrations) as (_, scripts):
            if app_is_behind(connection, scripts):
                raise SetupError(_NOT_MIGRATED)


def unknown_revisions(connection: Connection) -> set[str]:
    """Return the revisions that a newer Stepwell has applied."""
    return applied_revisions(connection, "stepwell") - known_revisions(ScriptDirectory(MIGRATIONS))


def _require_checkpoints(connection: Connection) -> None:
    named = catalog.tables_named(connection, "checkpoints")
    langgraph_tables = [table for table in named if table.is_langgraphs]
    if not langgraph_tables:
        raise SetupError(_NOT_MIGRATED)
    if any(table.on_search_path for table in langgraph_tables):
        return
    path = connection.exec_driver_sql("SELECT current_setting('search_path')").scalar()
    schemas = " or ".join(table.schema for table in langgraph_tables)
    if hiding := next((table for table in named if table.on_search_path), None):
        raise SetupError(
            f"The table {hiding} hides LangGraph's table checkpoints on this connection's search_path ({path}). "
            f"Rename it, or put the schema {schemas} before {hiding.schema}."
        )
    raise SetupError(
        f"LangGraph's table checkpoints is in the schema {schemas}, which is not on this connection's search_path "
        f"({path}), or which this role has no USAGE on. Add the schema to the search_path of the role, the database "
        "or the URL."
    )
