"""`stepwell migrate`, and the check that keeps the default app's tables out of another app's database."""

from functools import partial
from pathlib import Path

import typer
from sqlalchemy import Connection

from stepwell.app import DEFAULT_APP, App, load_app, starter_folder
from stepwell.cli.servers import database_url
from stepwell.errors import SetupError
from stepwell.store import catalog
from stepwell.store.alembic_project import open_project
from stepwell.store.migrate import migrate
from stepwell.store.revisions import DEFAULT_VERSION_TABLE, applied_revisions, known_revisions

# The shop's first revision creates these. Its id alone proves nothing, since many projects begin with 0001.
_SHOP_TABLES = {
    *("accounts", "inventory", "orders", "transfers", "refunds"),
    *("crm_records", "calendar_slots", "email_drafts"),
}
_TABLES_SHOWN = 3


def run_migrate(app_name: str | None, *, no_app: bool) -> None:
    """Migrate Stepwell's and LangGraph's tables and, unless `no_app` is set, the app's."""
    url = database_url()
    if no_app:
        migrate(url)
        typer.echo("Migrated Stepwell's and LangGraph's tables, and no app's.")
    else:
        typer.echo(migrate_app(url, load_app(app_name), app_name))
    typer.echo("The database is up to date.")


def migrate_app(url: str, app: App, app_name: str | None) -> str:
    """Migrate a database that the user named, and return a sentence that says for which app."""
    name = app_name or DEFAULT_APP
    if not app.migrations:
        migrate(url)
        return f"Migrated Stepwell's and LangGraph's tables. The app {name} has no migrations."
    if not app_name and _is_bundled_shop(folder := Path(app.migrations)):
        migrate(url, folder, check=partial(_require_no_other_app, migrations=folder))
        return "Migrated Stepwell's and LangGraph's tables, and those of the bundled shop, since no app was named."
    migrate(url, app.migrations)
    return f"Migrated Stepwell's and LangGraph's tables, and those of the app {name}."


def _is_bundled_shop(migrations: Path) -> bool:
    """Return whether these are the shop's migrations, in the installed Stepwell or in any checkout of it.

    A copy that `stepwell init` made is the user's own app.
    """
    folder = migrations.resolve()
    root = folder.parent.parent
    is_in_stepwell = root == starter_folder().resolve() or (root / "stepwell/store/migrate.py").is_file()
    return is_in_stepwell and folder == root / "activities/migrations"


def _require_no_other_app(connection: Connection, migrations: Path) -> None:
    with open_project(migrations) as (_, scripts):
        known = known_revisions(scripts)
    schema = catalog.application_schema(connection)
    applied = applied_revisions(connection, schema)
    tables = [
        table
        for table in catalog.application_tables(connection)
        if (table.schema, table.name) != (schema, DEFAULT_VERSION_TABLE)
    ]
    has_shop_tables = {table.name for table in tables if table.schema == schema} >= _SHOP_TABLES
    if applied and applied <= known and has_shop_tables:
        return
    found = [f"Alembic revision {revision}" for revision in sorted(applied)]
    found += [f"table {table}" for table in tables[:_TABLES_SHOWN]]
    if len(tables) > _TABLES_SHOWN:
        found.append(f"and {len(tables) - _TABLES_SHOWN} more")
    if found:
        raise SetupError(
            f"No app was named, so this would migrate the bundled shop, but the database holds another app "
            f"({', '.join(found)}). Nothing was changed. Name your app with `--app MODULE:NAME`, or run "
            "`stepwell migrate --no-app` for Stepwell's and LangGraph's tables alone."
        )
