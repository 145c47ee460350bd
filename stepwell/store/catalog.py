"""Look up tables in Postgres's catalog, and tell Stepwell's, LangGraph's and the app's apart."""

from dataclasses import dataclass

from sqlalchemy import Connection

from stepwell.errors import SetupError

# The columns tell LangGraph's tables from a user's of the same name. Each has been there since the first release.
LANGGRAPH_TABLES = {
    "checkpoints": {"thread_id", "checkpoint_ns", "checkpoint_id", "checkpoint", "metadata"},
    "checkpoint_blobs": {"thread_id", "checkpoint_ns", "channel", "version", "blob"},
    "checkpoint_writes": {"thread_id", "checkpoint_ns", "checkpoint_id", "task_id", "idx"},
    "checkpoint_migrations": {"v"},
}

# This reads pg_catalog, since information_schema leaves out the tables that the role has no privilege on.
_TABLES = """
SELECT n.nspname::text, c.relname::text,
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped),
    pg_table_is_visible(c.oid),
    has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT'),
    EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm') AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
    AND {condition}
ORDER BY 1, 2
"""


@dataclass(frozen=True)
class Table:
    """A table or a view."""

    schema: str
    name: str
    columns: list[str]
    on_search_path: bool
    """Whether the name alone, with no schema, means this table."""
    readable: bool
    owned_by_extension: bool

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}"

    @property
    def is_langgraphs(self) -> bool:
        """Whether the name and the columns are those of one of LangGraph's checkpoint tables."""
        return self.name in LANGGRAPH_TABLES and LANGGRAPH_TABLES[self.name] <= set(self.columns)


def tables_named(connection: Connection, name: str) -> list[Table]:
    """Return the tables and views that have this name, in any schema."""
    return _tables(connection, "c.relname = %s::text::name", name)


def version_tables(connection: Connection) -> list[Table]:
    """Return the readable Alembic version tables, whatever their names, except Stepwell's own."""
    having_the_column = "c.oid IN (SELECT attrelid FROM pg_attribute WHERE attname = 'version_num')"
    found = _tables(connection, f"n.nspname <> 'stepwell' AND {having_the_column}")
    return [table for table in found if table.readable and table.columns == ["version_num"]]


def application_tables(connection: Connection) -> list[Table]:
    """Return the tables that are not Stepwell's, LangGraph's or an extension's."""
    found = _tables(connection, "n.nspname <> 'stepwell' AND c.relkind IN ('r', 'p')")
    return [table for table in found if not table.is_langgraphs and not table.owned_by_extension]


def application_schema(connection: Connection) -> str | None:
    """Return the schema in which the app's migrations create a table that names no schema."""
    return connection.exec_driver_sql("SELECT (array_remove(current_schemas(false), 'stepwell'))[1]::text").scalar()


def require_free_checkpoint_names(connection: Connection) -> None:
    """Raise `SetupError` if a user's table on the search path has the name of one of LangGraph's.

    LangGraph would take that table for its own, or hide it behind a new one.
    """
    for name in LANGGRAPH_TABLES:
        for table in tables_named(connection, name):
            if table.on_search_path and not table.is_langgraphs:
                raise SetupError(
                    f"The table {table} is not LangGraph's, and Stepwell needs the name {name} for LangGraph's "
                    "checkpoint tables. Rename it, or move it to a schema that is not on the search_path. "
                    "Nothing was changed."
                )


def _tables(connection: Connection, condition: str, *parameters: str) -> list[Table]:
    return [Table(*row) for row in connection.exec_driver_sql(_TABLES.format(condition=condition), parameters)]
