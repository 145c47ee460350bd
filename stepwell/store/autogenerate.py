"""The filter that keeps Alembic's autogenerate away from Stepwell's and LangGraph's tables."""

from collections.abc import Mapping
from typing import Any

from alembic import context
from sqlalchemy import Connection

from stepwell.store.catalog import LANGGRAPH_TABLES, tables_named


def include_name(name: str | None, type_: str, parent_names: Mapping[Any, str | None]) -> bool:
    """Hide Stepwell's schema and LangGraph's four checkpoint tables from Alembic's autogenerate.

    Pass it in `env.py`, as `context.configure(..., include_name=include_name)`, or call it from a filter of your own.
    It hides nothing else.

    Args:
        name: The name of an object in the database. It is `None` for the default schema.
        type_: The kind of object, such as `"schema"` or `"table"`.
        parent_names: The names of the schema and the table that hold the object.

    Returns:
        Whether Alembic should compare the object with your models.
    """
    if type_ == "schema":
        return name != "stepwell"
    if type_ != "table" or name is None:
        return True
    schema = parent_names.get("schema_name")
    if schema == "stepwell":
        return False
    # Alembic gives no schema for a table on the search path, so only the database knows whose it is.
    if (schema is None or name in LANGGRAPH_TABLES) and (connection := _connection_of_env()):
        for table in tables_named(connection, name):
            if table.schema == schema or (schema is None and table.on_search_path):
                return table.schema != "stepwell" and not table.is_langgraphs
    return not (schema in (None, "public") and name in LANGGRAPH_TABLES)


def _connection_of_env() -> Connection | None:
    """Return the connection that the running env.py has configured, if there is one."""
    try:
        connection = context.get_context().connection
    except Exception:  # Outside env.py, as under compare_metadata(), Alembic raises errors of several types.
        return None
    return connection if isinstance(connection, Connection) else None
