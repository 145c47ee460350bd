import pytest

from tests.apps.shop import stock


@pytest.fixture
def shop(stepwell_worker):
    stock(stepwell_worker.database)
    return stepwell_worker
