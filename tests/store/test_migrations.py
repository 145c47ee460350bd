"""Which app `stepwell migrate` migrates, which databases it refuses, and what a worker says of them."""

import asyncio
import shutil

import pytest

from stepwell import SetupError
from stepwell.cli.servers import migrated_database
from stepwell.local.process import free_port
from stepwell.store.migrate import migrate
from stepwell.store.readiness import require_migrated
from tests.conftest import ROOT, command
from tests.store.alembic_projects import Project, check_as_worker, new_database, tables_in
from workers.main import app

TABLES = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname IN ('public', 'stepwell')"
REVISION = "CREATE TABLE alembic_version (version_num text); INSERT INTO alembic_version VALUES ('{}');"


@pytest.fixture
def empty(stepwell_postgres):
    return new_database(stepwell_postgres)


@pytest.mark.slow
async def test_several_hosts_can_migrate_at_once_and_again_and_no_rows_are_added(empty, tmp_path):
    runs = await asyncio.gather(
        *(command("stepwell", "migrate", cwd=tmp_path, DATABASE_URL=empty.url) for _ in range(3))
    )

    assert [(run.returncode, run.stderr) for run in runs] == [(0, "")] * 3
    tables = {name for (name,) in empty.sql(TABLES)}
    assert {"public.accounts", "public.checkpoints", "stepwell.outbox"} <= tables
    filled = {name for name in tables if empty.value(f"SELECT count(*) FROM {name}")}
    assert filled == {"public.alembic_version", "public.checkpoint_migrations", "stepwell.alembic_version"}


@pytest.mark.slow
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


async def migrate_command(database, folder, *flags, **environment):
    return await command("stepwell", "migrate", *flags, cwd=folder, DATABASE_URL=database.url, **environment)


def assert_refused_as_another_app(run):
    [line] = run.stderr.splitlines()
    assert run.returncode == 1
    assert all(words in line for words in ("holds another app", "--app", "--no-app")), line


@pytest.mark.slow
@pytest.mark.parametrize(
    "contents",
    [
        "CREATE TABLE invoices (id int)",
        "CREATE SCHEMA billing; CREATE TABLE billing.invoices (id int)",
        REVISION.format("ab12"),
        REVISION.format("0001") + "CREATE TABLE accounts (id int); CREATE TABLE orders (id int)",
    ],
)
async def test_the_default_shop_stays_out_of_another_apps_database(empty, tmp_path, contents):
    empty.sql(contents)
    before = tables_in(empty)

    assert_refused_as_another_app(await migrate_command(empty, tmp_path))
    assert tables_in(empty) == before


@pytest.mark.slow
async def test_in_a_checkout_the_shop_is_still_only_a_default_until_it_is_named(empty, tmp_path):
    empty.sql("CREATE TABLE invoices (id int)")
    for part in ("stepwell", "activities", "workers", "workflows"):
        shutil.copytree(ROOT / part, tmp_path / part)

    for checkout in (ROOT, tmp_path):
        assert_refused_as_another_app(await migrate_command(empty, checkout))
    named = await migrate_command(empty, ROOT, "--app", "workers.main:app")

    assert "the app workers.main:app" in named.stdout, named.stderr
    assert "public.accounts" in tables_in(empty)


@pytest.mark.slow
async def test_dev_keeps_the_default_shop_out_of_another_apps_database(empty, tmp_path):
    empty.sql("CREATE TABLE invoices (id int)")
    ports = ("--port", free_port(), "--ui-port", free_port())

    assert_refused_as_another_app(await command("stepwell", "dev", *ports, cwd=tmp_path, DATABASE_URL=empty.url))
    assert tables_in(empty) == {"public.invoices"}


@pytest.mark.slow
async def test_the_default_shop_may_share_with_an_extension_and_with_later_tables(empty, tmp_path):
    empty.sql("CREATE TABLE spatial_ref_sys (id int); ALTER EXTENSION plpgsql ADD TABLE spatial_ref_sys")
    migrate(empty.url)
    first = await migrate_command(empty, tmp_path)
    empty.sql("CREATE TABLE invoices (id int)")
    second = await migrate_command(empty, tmp_path)

    for run in (first, second):
        assert "the bundled shop" in run.stdout, run.stderr
        assert run.stdout.endswith("The database is up to date.\n")
    assert "public.accounts" in tables_in(empty)


@pytest.mark.slow
async def test_no_app_migrates_no_apps_tables_whatever_the_environment_names(empty, tmp_path):
    empty.sql("CREATE TABLE invoices (id int)")

    both = await migrate_command(empty, tmp_path, "--no-app", "--app", "workers.main:app")
    run = await migrate_command(empty, tmp_path, "--no-app", STEPWELL_APP="nowhere:app")

    assert "--app and --no-app do not go together" in both.stderr
    assert "no app's" in run.stdout, run.stderr
    assert not {"public.accounts", "public.alembic_version"} & tables_in(empty)
    check_as_worker(empty.url)


@pytest.mark.slow
async def test_a_projects_own_app_is_migrated_beside_other_tables(empty, tmp_path):
    empty.sql("CREATE TABLE invoices (id int)")
    Project(tmp_path)
    (tmp_path / "workers").mkdir()
    (tmp_path / "workers/__init__.py").touch()
    (tmp_path / "workers/main.py").write_text("from stepwell import App\napp = App(migrations='migrations')")

    run = await migrate_command(empty, tmp_path)

    assert (run.returncode, run.stderr) == (0, "")
    assert "the app workers.main:app" in run.stdout
    assert "public.widgets" in tables_in(empty)


@pytest.mark.parametrize("name", ["checkpoints", "checkpoint_writes"])
def test_a_users_table_with_one_of_langgraphs_names_is_refused_before_any_change(empty, name):
    empty.sql(f"CREATE TABLE {name} (id int, thread_id text)")

    with pytest.raises(SetupError, match=f"public.{name} is not LangGraph's.*Rename it"):
        migrate(empty.url)

    assert tables_in(empty) == {f"public.{name}"}


def test_a_worker_says_when_checkpoints_is_only_off_its_search_path(empty):
    empty.sql("CREATE SCHEMA tenant")
    elsewhere = f"{empty.url}?options=-csearch_path%3Dtenant"
    with pytest.raises(SetupError, match="not migrated"):
        check_as_worker(elsewhere, app.migrations)
    migrate(empty.url, app.migrations)

    with pytest.raises(SetupError, match=r"schema public, which is not on this connection's search_path \(tenant\)"):
        check_as_worker(elsewhere, app.migrations)
    empty.sql("CREATE TABLE tenant.checkpoints (id int)")
    with pytest.raises(SetupError, match=r"tenant\.checkpoints hides LangGraph's"):
        check_as_worker(f"{elsewhere},public")
    empty.sql("DROP TABLE public.checkpoints")
    with pytest.raises(SetupError, match="not migrated"):
        check_as_worker(empty.url)
