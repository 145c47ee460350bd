"""What `include_name` hides from Alembic's autogenerate."""

import re

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import MetaData

from stepwell import include_name
from stepwell.store.database import sync_engine
from stepwell.store.migrate import migrate
from tests.conftest import ROOT, command
from tests.store.alembic_projects import Project, new_database
from workers.main import app

USERS_TABLES = "CREATE SCHEMA tenant; CREATE TABLE tenant.checkpoints (id int); CREATE TABLE store (id int)"


@pytest.fixture
def empty(stepwell_postgres):
    return new_database(stepwell_postgres)


async def tables_offered_for_dropping(folder, url):
    checked = await command("alembic", "check", cwd=folder, DATABASE_URL=url)
    removed = re.findall(r"\('remove_table', Table\('(\w+)'.*?schema=(?:None|'(\w+)')\)", checked.stdout)
    assert removed, checked.stdout + checked.stderr
    return {f"{schema}.{name}".lstrip(".") for name, schema in removed}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("include_schemas", "search_path", "visible"),
    [
        (False, "public", {"widgets", "store"}),
        (True, "public", {"widgets", "store", "tenant.checkpoints"}),
        (False, "public,stepwell", {"widgets", "store"}),
        (False, "tenant,public", {"widgets", "store", "checkpoints"}),
    ],
)
async def test_only_stepwells_and_langgraphs_tables_are_hidden(empty, tmp_path, include_schemas, search_path, visible):
    project = Project(tmp_path)
    empty.sql(USERS_TABLES)
    migrate(empty.url, project.migrations)
    url = f"{empty.url.replace(':', '+psycopg:', 1)}?options=-csearch_path%%3D{search_path}"
    project.replace("alembic.ini", "driver://user:pass@localhost/dbname", url)
    project.edit_env("target_metadata = None", "import sqlalchemy, stepwell\ntarget_metadata = sqlalchemy.MetaData()")
    project.configure_with(f"include_name=stepwell.include_name, include_schemas={include_schemas}")

    assert await tables_offered_for_dropping(tmp_path, empty.url) == visible


def test_the_filter_works_outside_an_environment(empty):
    empty.sql(USERS_TABLES)
    migrate(empty.url)
    engine = sync_engine(empty.url)

    with engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"include_name": include_name, "include_schemas": True})
        differences = compare_metadata(context, MetaData())
    engine.dispose()

    assert {table.fullname for _, table in differences} == {"store", "tenant.checkpoints"}


@pytest.mark.slow
async def test_the_starter_sees_that_a_table_was_removed(empty):
    migrate(empty.url, app.migrations)
    empty.sql("CREATE TABLE no_longer_modelled (id int)")

    assert await tables_offered_for_dropping(ROOT, empty.url) == {"no_longer_modelled"}
