import shutil

import psycopg
import pytest

from stepwell.ops.namespace import namespace_of
from stepwell.store.migrate import migrate
from stepwell.testing import Database
from tests.releases.app.main import MASTER_KEY, create_app
from tests.releases.app.steps import Carrier
from tests.releases.recorded import V1


@pytest.fixture
def recording():
    """Which of the release's databases a test has. Parametrize it for `encrypted`."""
    return "clear"


@pytest.fixture(scope="session")
def upgraded_templates(stepwell_postgres):
    """Each dump, restored into an empty database and then migrated by the current code."""
    templates = {}
    for recording in ("clear", "encrypted"):
        templates[recording] = stepwell_postgres.create()
        url = stepwell_postgres.postgres.url(templates[recording])
        with psycopg.connect(url) as connection:
            connection.execute((V1 / recording / "database.sql").read_text(encoding="utf-8"))
        migrate(url)
    return templates


@pytest.fixture
def stepwell_database(stepwell_postgres, upgraded_templates, recording, tmp_path, monkeypatch):
    """A copy of the upgraded database and of its object storage, with the environment that finds them."""
    name = stepwell_postgres.create(upgraded_templates[recording])
    url = stepwell_postgres.postgres.url(name)
    monkeypatch.setenv("DATABASE_URL", url)
    monkeypatch.setenv("PGTZ", "UTC")
    monkeypatch.setenv("STEPWELL_STORAGE", str(shutil.copytree(V1 / recording / "storage", tmp_path / "storage")))
    if recording == "encrypted":
        monkeypatch.setenv("STEPWELL_MASTER_KEYS", MASTER_KEY)
    yield Database(url, create_app(Carrier(url)))
    with psycopg.connect(stepwell_postgres.postgres.url(), autocommit=True) as connection:
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def stepwell_app(stepwell_database):
    return stepwell_database.app


@pytest.fixture
async def upgraded(stepwell_client):
    """A current worker on the release's database. Temporal is empty, so no recorded workflow is running."""
    moved = await namespace_of(stepwell_client.client)
    stepwell_client.database.sql(
        "UPDATE stepwell.installation SET namespace = %s, namespace_id = %s", moved.name, moved.id
    )
    async with stepwell_client.worker():
        yield stepwell_client
