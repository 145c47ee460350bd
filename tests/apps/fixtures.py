"""For the folders whose tests run on the ledger."""

import pytest

from tests.apps import ledger, outside
from tests.apps.play import app


@pytest.fixture
def stepwell_app():
    return app


@pytest.fixture
def database(stepwell_database):
    ledger.create_tables(stepwell_database)
    return stepwell_database


@pytest.fixture
def stage(database, stepwell_worker):
    """The ledger, with a worker."""
    return stepwell_worker


@pytest.fixture
def empty_stage(database, stepwell_client):
    """The ledger, with no worker yet."""
    return stepwell_client


@pytest.fixture
def world():
    outside.WORLD.__init__()
    return outside.WORLD
