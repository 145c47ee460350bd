import pytest

from tests.apps.fixtures import database, empty_stage, stage, world  # noqa: F401
from tests.apps.office import office
from tests.faults.models import MODELS


@pytest.fixture
def wire():
    return "chat"


@pytest.fixture
def stepwell_app(provider, wire):
    return office(MODELS[wire])
