"""A user's own Alembic environment, under `migrate()` and under the worker's check."""

import logging
import os
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

import pytest

from stepwell import App, SetupError
from stepwell.local.postgres import Postgres
from stepwell.store.migrate import migrate
from stepwell.testing import Database
from tests.conftest import command
from tests.store.alembic_projects import Project, check_as_worker, new_database, tables_in

CONNECTED = "with connectable.connect() as connection:\n"


@pytest.fixture
def empty(stepwell_postgres):
    return new_database(stepwell_postgres)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def assert_behind(database, project):
    with pytest.raises(SetupError, match="not migrated"):
        check_as_worker(database.url, project.migrations)


@pytest.mark.parametrize("template", ["generic", "async", "pyproject", "pyproject_async"])
async def test_what_alembic_init_makes_works_unedited_while_an_event_loop_runs(empty, tmp_path, template):
    project = Project(tmp_path, template)

    for _ in range(2):
        migrate(empty.url, str(project.migrations))

    assert "public.widgets" in tables_in(empty)
    check_as_worker(empty.url, str(project.migrations))


def test_the_test_kit_migrates_an_async_environment(stepwell_postgres, tmp_path):
    with stepwell_postgres.clone(App(migrations=Project(tmp_path, "async").migrations)) as database:
        assert "public.widgets" in tables_in(database)


@pytest.mark.slow
@pytest.mark.parametrize("template", ["generic", "async"])
def test_a_socket_folder_and_a_password_with_percent_and_at_signs_work(tmp_path, template):
    project = Project(tmp_path, template)
    # Not under tmp_path, as a socket's path must be short.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        postgres = Postgres(Path(folder), unix_socket_directories=folder)
        postgres.start()
        try:
            database = Database(postgres.url(), App())
            database.sql("CREATE ROLE app LOGIN SUPERUSER PASSWORD 'p%40@s/%(x)s +'")
            login = f"app:{quote('p%40@s/%(x)s +', safe='')}"
            migrate(f"postgres://{login}@/postgres?host={folder}&port={postgres.port}", project.migrations)
            project.add_revision("a2", "a1")
            migrate(f"postgresql://{login}@127.0.0.1:{postgres.port}/postgres", project.migrations)

            assert database.value("SELECT version_num FROM alembic_version") == "a2"
        finally:
            postgres.stop()


def test_a_role_named_stepwell_keeps_the_apps_tables_out_of_its_schema(empty, project):
    # A role of that name would have this path by default.
    url = f"{empty.url}?options=-csearch_path%3Dstepwell,public"

    migrate(url, project.migrations)

    assert {"public.widgets", "public.alembic_version"} <= tables_in(empty)
    check_as_worker(url, project.migrations)


@pytest.mark.parametrize("template", ["generic", "pyproject"])
def test_configured_paths_apply_from_any_current_folder(empty, tmp_path, template):
    project = Project(tmp_path, template)
    if template == "generic":
        options = "prepend_sys_path = lib\nversion_locations = %(here)s/migrations/versions:more"
        project.replace("alembic.ini", "prepend_sys_path = .", options)
    else:
        project.replace("pyproject.toml", '"."\n]', '"lib"]\nversion_locations = ["migrations/versions", "more"]')
    (tmp_path / "lib").mkdir()
    (tmp_path / f"lib/models_of_{template}.py").touch()
    path = sys.path[:]
    migrate(empty.url, project.migrations)
    project.add_revision("a2", "a1", folder="more", header=f"import models_of_{template}")
    assert_behind(empty, project)

    migrate(empty.url, project.migrations)

    assert empty.value("SELECT version_num FROM alembic_version") == "a2"
    check_as_worker(empty.url, project.migrations)
    assert sys.path == path


def test_another_environments_configuration_is_ignored(empty, project):
    project.replace("alembic.ini", "%(here)s/migrations\n", "%(here)s/other\nversion_locations = other/versions\n")

    migrate(empty.url, project.migrations)

    assert "public.widgets" in tables_in(empty)


def test_a_broken_configuration_is_not_ignored(empty, project):
    project.replace("alembic.ini", "prepend_sys_path = .", "not an option")

    with pytest.raises(SetupError, match=r"cannot be read.*alembic\.ini"):
        migrate(empty.url, project.migrations)


@pytest.mark.parametrize("how", ["guarded", "unguarded", "unguarded with no file", "dictConfig"])
def test_env_does_not_silence_the_process(empty, project, caplog, how):
    logger = logging.getLogger("stepwell.relay")
    if how == "dictConfig":
        project.begin_env_with(
            "import logging.config; logging.config.dictConfig({'version': 1, 'root': {'level': 50}})"
        )
    elif how != "guarded":
        project.edit_env("if config.config_file_name is not None:", "if True:")
    if how == "unguarded with no file":
        (project.root / "alembic.ini").unlink()

    migrate(empty.url, project.migrations)
    logger.warning("still logged")

    assert "still logged" in caplog.messages


@pytest.mark.parametrize(
    ("options", "table"),
    [
        ("version_table='history'", "public.history"),
        ("version_table=NAME", "public.history"),
        ("version_table_schema='meta'", "meta.alembic_version"),
        ("version_table='History', version_table_schema='meta'", "meta.History"),
        ("version_table=NAME.upper()", "public.HISTORY"),
        ("**{'version_table': NAME, 'version_table_schema': 'meta'}", "meta.history"),
    ],
)
def test_the_worker_finds_a_custom_version_table(empty, project, options, table):
    empty.sql("CREATE SCHEMA meta")
    project.begin_env_with("NAME = 'history'")
    project.configure_with(options)
    migrate(empty.url)
    assert_behind(empty, project)
    empty.sql("CREATE TABLE alembic_version (version_num text); INSERT INTO alembic_version VALUES ('another apps')")

    migrate(empty.url, project.migrations)
    assert table in tables_in(empty)
    check_as_worker(empty.url, project.migrations)

    newer = project.add_revision("a2", "a1")
    assert_behind(empty, project)

    migrate(empty.url, project.migrations)
    newer.unlink()
    check_as_worker(empty.url, project.migrations)  # an old worker in a rolling deploy


def test_another_apps_revision_does_not_pass_for_this_apps(empty, project):
    project.configure_with("version_table='history'")
    migrate(empty.url)
    empty.sql("CREATE TABLE alembic_version (version_num text); INSERT INTO alembic_version VALUES ('a1')")

    assert_behind(empty, project)


def test_env_may_choose_a_schema_by_the_search_path(empty, project):
    empty.sql("CREATE SCHEMA tenant")
    project.edit_env(
        "            context.run_migrations()",
        "            context.execute('SET search_path = tenant'); context.run_migrations()",
    )

    migrate(empty.url, project.migrations)

    assert {"tenant.widgets", "tenant.alembic_version"} <= tables_in(empty)
    check_as_worker(empty.url, project.migrations)


def test_a_branch_may_depend_on_another(empty, project):
    project.add_revision("b1", None, header="depends_on = 'a1'")

    migrate(empty.url, project.migrations)

    check_as_worker(empty.url, project.migrations)


@pytest.mark.parametrize(("folder", "words"), [("nowhere", "no such folder"), ("migrations/versions", "no env.py")])
def test_a_wrong_folder_is_refused_before_any_change(empty, project, folder, words):
    with pytest.raises(SetupError, match=words):
        migrate(empty.url, project.root / folder)
    assert tables_in(empty) == set()

    migrate(empty.url)
    with pytest.raises(SetupError, match=words):
        check_as_worker(empty.url, project.root / folder)


def test_an_env_that_uses_another_database_changes_neither(stepwell_postgres, empty, project):
    other = new_database(stepwell_postgres)
    project.begin_env_with(f"config.set_main_option('sqlalchemy.url', {other.url.replace(':', '+psycopg:', 1)!r})")

    with pytest.raises(SetupError, match=r"uses another database \(postgresql\+psycopg://postgres:\*\*\*@"):
        migrate(empty.url, project.migrations)

    assert tables_in(other) == set()
    assert "public.widgets" not in tables_in(empty)
    migrate(other.url, project.migrations)  # where its own URL is the right one
    assert "public.widgets" in tables_in(other)


def test_an_env_that_reads_database_url_gets_the_one_being_migrated(stepwell_postgres, empty, project, monkeypatch):
    developers = new_database(stepwell_postgres)
    monkeypatch.setenv("DATABASE_URL", developers.url)
    project.begin_env_with("import os; config.set_main_option('sqlalchemy.url', os.environ['DATABASE_URL'])")

    migrate(empty.url, project.migrations)

    assert "public.widgets" in tables_in(empty)
    assert (tables_in(developers), os.environ["DATABASE_URL"]) == (set(), developers.url)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (CONNECTED, f"{CONNECTED}        connection.exec_driver_sql('SELECT 1')\n", "did not commit revision a1"),
        ("context.run_migrations()", "pass", "never calls"),
    ],
)
def test_an_env_that_leaves_the_database_behind_is_not_a_success(empty, project, old, new, words):
    project.edit_env(old, new)

    with pytest.raises(SetupError, match=words):
        migrate(empty.url, project.migrations)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("import no_such_models", r"No module named 'no_such_models' \(at .*env.py, line \d+\)"),
        ("raise SystemExit('set FOO')", "SystemExit: set FOO"),
        ("raise ValueError('bad postgresql://me:s3cret@db/x')", r"me:\*\*\*@db"),
    ],
)
def test_an_env_that_raises_is_named(empty, project, code, words):
    project.begin_env_with(code)

    with pytest.raises(SetupError, match=words):
        migrate(empty.url, project.migrations)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("op.execute('DROP TABLE absent')", ('table "absent" does not exist', "a2.py, line 5")),
        ("{}['price']", ("KeyError: 'price'", "a2.py, line 5")),
        ("not python at all", ("SyntaxError", "a2.py, line 5")),
    ],
)
async def test_a_revision_that_raises_gets_one_line_from_the_command(empty, tmp_path, body, words):
    Project(tmp_path, "async").add_revision("a2", "a1", body)
    (tmp_path / "mine.py").write_text("from stepwell import App\napp = App(migrations='migrations')")

    run = await command("stepwell", "migrate", "--app", "mine:app", cwd=tmp_path, DATABASE_URL=empty.url)

    [line] = run.stderr.splitlines()
    assert (run.returncode, run.stdout) == (1, "")
    assert all(part in line for part in words), line
    assert "public.widgets" not in tables_in(empty)
