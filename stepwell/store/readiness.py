"""Whether a database is one that this worker may use."""

from pathlib import Path

from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from stepwell.errors import SetupError

MIGRATIONS = Path(__file__).parent / "migrations"


def require_migrated(connection: Connection, app_migrations: Path | None = None) -> None:
    behind = _is_behind(connection, MIGRATIONS, "stepwell")
    behind = behind or not connection.exec_driver_sql("SELECT to_regclass('checkpoints')").scalar()
    apps_schema = connection.exec_driver_sql("SELECT (array_remove(current_schemas(false), 'stepwell'))[1]").scalar()
    if behind or (app_migrations and _is_behind(connection, app_migrations, apps_schema)):
        raise SetupError("The database is not migrated. Run `stepwell migrate`.")


def unknown_revisions(connection: Connection) -> set[str]:
    """Revisions that a newer Stepwell applied."""
    return _applied(connection, "stepwell") - _known(ScriptDirectory(MIGRATIONS))


def _is_behind(connection: Connection, folder: Path, schema: str | None) -> bool:
    # A database that is ahead is fine: in a rolling deploy, old workers restart after the migration.
    scripts, applied = ScriptDirectory(folder), _applied(connection, schema)
    return applied <= _known(scripts) and applied != set(scripts.get_heads())


def _applied(connection: Connection, schema: str | None) -> set[str]:
    return set(MigrationContext.configure(connection, opts={"version_table_schema": schema}).get_current_heads())


def _known(scripts: ScriptDirectory) -> set[str]:
    return {script.revision for script in scripts.walk_revisions()}


def bind_namespace(connection: Connection, namespace: str) -> None:
    """The first worker binds the tables to its namespace, because only there is a workflow id unique."""
    owner = connection.exec_driver_sql(
        """
        INSERT INTO stepwell.installation AS bound (namespace) VALUES (%s)
        ON CONFLICT (only_row) DO UPDATE SET namespace = bound.namespace
        RETURNING namespace
        """,
        (namespace,),
    ).scalar_one()
    connection.commit()
    _require_same(owner, namespace)


def require_namespace(connection: Connection, namespace: str) -> None:
    owner = connection.exec_driver_sql("SELECT namespace FROM stepwell.installation").scalar()
    _require_same(owner or namespace, namespace)


def _require_same(owner: str, namespace: str) -> None:
    if owner != namespace:
        raise SetupError(
            f"This database serves the Temporal namespace {owner!r}, and this client is in {namespace!r}. "
            "Their workflow ids could collide, so give each namespace its own database."
        )
