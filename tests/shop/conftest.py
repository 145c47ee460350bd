import pytest

from tests.apps.shop import stock
from tests.faults.smtp import smtp_server


@pytest.fixture
def shop(stepwell_worker):
    stock(stepwell_worker.database)
    return stepwell_worker


@pytest.fixture
def postbox():
    with smtp_server() as postbox:
        yield postbox
