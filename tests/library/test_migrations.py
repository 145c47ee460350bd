import asyncio

import pytest

from stepwell.cli.servers import migrated_database
from stepwell.store.migrate import migrate
from stepwell.store.readiness import require_migrated
from stepwell.testing import Database
from tests.conftest import ROOT, command
from workers.main import app

TABLES = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname IN ('public', 'stepwell')"


@pytest.fixture
def empty(stepwell_postgres):
    return Database(stepwell_postgres.postgres.url(stepwell_postgres.create()), app)


async def test_several_hosts_can_migrate_at_once_and_again_and_no_rows_are_added(empty, tmp_path):
    runs = await asyncio.gather(
        *(command("stepwell", "migrate", cwd=tmp_path, DATABASE_URL=empty.url) for _ in range(3))
    )

    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 3
    tables = {name for (name,) in empty.sql(TABLES)}
    assert {"public.accounts", "public.checkpoints", "stepwell.outbox"} <= tables
    filled = {name for name in tables if empty.value(f"SELECT count(*) FROM {name}")}
    assert filled == {"public.alembic_version", "public.checkpoint_migrations", "stepwell.alembic_version"}


async def test_the_shops_migrations_reproduce_its_tables(empty):
    migrate(empty.url, app.migrations)

    checked = await command("alembic", "check", cwd=ROOT, DATABASE_URL=empty.url)

    assert "No new upgrade operations" in checked.stdout, checked.stdout + checked.stderr


def test_a_role_named_stepwell_does_not_draw_other_tables_into_its_schema(empty):
    empty.sql("CREATE ROLE stepwell LOGIN SUPERUSER PASSWORD 'x'")
    url = "postgresql://stepwell:x@" + empty.url.partition("@")[2]
    for _ in range(2):
        migrate(url, app.migrations)

    assert not {"stepwell.checkpoints", "stepwell.accounts"} & {name for (name,) in empty.sql(TABLES)}
    with migrated_database(url) as connection:
        require_migrated(connection, app.migrations)
