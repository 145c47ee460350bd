"""Alembic environments as `alembic init` makes them, and empty databases to run them on."""

from contextlib import chdir

from alembic import command
from alembic.config import Config

from stepwell import App
from stepwell.store.database import sync_engine
from stepwell.store.readiness import require_migrated
from stepwell.testing import Database


class Project:
    """An Alembic project with one revision, `a1`, which creates the table `widgets`."""

    def __init__(self, root, template="generic"):
        self.root, self.migrations = root, root / "migrations"
        with chdir(root):
            command.init(Config("alembic.ini", "pyproject.toml"), "migrations", template)
        self.add_revision("a1", None, "op.execute('CREATE TABLE widgets (id int)')")

    def add_revision(self, revision, parent, body="pass", folder="migrations/versions", header=""):
        file = self.root / folder / f"{revision}.py"
        file.parent.mkdir(exist_ok=True)
        names = f"revision, down_revision = {revision!r}, {parent!r}"
        file.write_text(f"from alembic import op\n{names}\n{header}\ndef upgrade():\n    {body}\n")
        return file

    def replace(self, file, old, new):
        text = (self.root / file).read_text()
        assert old in text
        (self.root / file).write_text(text.replace(old, new))

    def edit_env(self, old, new):
        self.replace("migrations/env.py", old, new)

    def begin_env_with(self, code):
        self.edit_env("config = context.config\n", f"config = context.config\n{code}\n")

    def configure_with(self, options):
        self.edit_env("connection=connection,", f"connection=connection, {options},")


def new_database(databases):
    return Database(databases.postgres.url(databases.create()), App())


def tables_in(database):
    query = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname !~ '^(pg_|information_schema)'"
    return {name for (name,) in database.sql(query)}


def check_as_worker(url, migrations=None):
    engine = sync_engine(url)
    try:
        with engine.connect() as connection:
            require_migrated(connection, migrations)
    finally:
        engine.dispose()
