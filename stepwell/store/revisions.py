"""Compare the revisions in a database with those in an Alembic environment."""

import ast
from pathlib import Path
from types import EllipsisType

from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from stepwell.store import catalog

DEFAULT_VERSION_TABLE = "alembic_version"

Option = str | EllipsisType | None
"""An argument of `context.configure()`: None if it is not given, and ... if only running env.py would tell."""


def applied_revisions(connection: Connection, schema: str | None, table: str = DEFAULT_VERSION_TABLE) -> set[str]:
    """Return the revisions that a version table records as current."""
    options = {"version_table_schema": schema, "version_table": table}
    return set(MigrationContext.configure(connection, opts=options).get_current_heads())


def known_revisions(scripts: ScriptDirectory) -> set[str]:
    """Return every revision in an environment."""
    return {script.revision for script in scripts.walk_revisions()}


def head_revisions(scripts: ScriptDirectory) -> set[str]:
    """Return the revisions that a fully migrated database records."""
    # get_heads() would be wrong here, since Alembic does not record a head that another branch depends on.
    return {script.revision for script in scripts.get_revisions("heads") if script}


def is_behind(scripts: ScriptDirectory, applied: set[str]) -> bool:
    """Return whether a database with these revisions needs migrating."""
    # A database that is ahead is fine: in a rolling deploy, old workers restart after the migration.
    return applied <= known_revisions(scripts) and not head_revisions(scripts) <= applied


def app_is_behind(connection: Connection, scripts: ScriptDirectory) -> bool:
    """Return whether the app's tables need migrating, wherever its environment keeps its version table."""
    name, schema = _version_table_options(Path(scripts.dir) / "env.py")
    name, schema = name or DEFAULT_VERSION_TABLE, schema or catalog.application_schema(connection)
    if name is not ... and schema is not ...:
        return is_behind(scripts, applied_revisions(connection, schema, name))

    candidates = {
        (table.schema, table.name): applied_revisions(connection, table.schema, table.name)
        for table in catalog.version_tables(connection)
        if name in (..., table.name) and schema in (..., table.schema)
    }
    # An env.py that chooses a table usually does so because the default one is another app's.
    default = candidates.pop((catalog.application_schema(connection) or "", DEFAULT_VERSION_TABLE), set())
    known = known_revisions(scripts)
    if matching := [applied for applied in candidates.values() if applied & known]:
        return all(is_behind(scripts, applied) for applied in matching)
    if default & known or not candidates:
        return is_behind(scripts, default)
    return all(is_behind(scripts, applied) for applied in candidates.values())


def _version_table_options(env: Path) -> tuple[Option, Option]:
    """Return the `version_table` and `version_table_schema` that env.py configures.

    They are read from its source, since running env.py would run its SQL.
    """
    try:
        module = ast.parse(env.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return ..., ...
    calls = [
        {keyword.arg: keyword.value for keyword in node.keywords}
        for node in ast.walk(module)
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("context.configure")
    ]
    # A call with `url=` and no connection is the one for offline mode.
    calls = [keywords for keywords in calls if "connection" in keywords or "url" not in keywords]
    name, schema = (_option(module, calls, option) for option in ("version_table", "version_table_schema"))
    if schema is None and any(word in ast.unparse(module).lower() for word in ("search_path", "schema_translate_map")):
        schema = ...
    return name, schema


def _option(module: ast.Module, calls: list[dict[str | None, ast.expr]], option: str) -> Option:
    """Return the value that all the calls give an option, or `...` if they differ or it is not a constant."""
    values: set[Option] = set()
    for keywords in calls:
        if option in keywords:
            values.add(_constant(module, keywords[option]))
        else:
            values.add(... if None in keywords else None)  # The key None stands for a **mapping.
    return values.pop() if len(values) == 1 else ...


def _constant(module: ast.Module, value: ast.expr) -> Option:
    """Return a literal's value, or that of a module-level name that is assigned once, or else `...`."""
    if isinstance(value, ast.Name):
        name = value.id
        bindings = [
            node
            for node in ast.walk(module)
            if isinstance(node, ast.Name) and node.id == name and isinstance(node.ctx, ast.Store)
        ]
        for statement in module.body:
            if isinstance(statement, ast.Assign) and statement.targets == bindings:
                value = statement.value
    if isinstance(value, ast.Constant) and isinstance(value.value, str | None):
        return value.value
    return ...
