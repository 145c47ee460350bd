import base64
import os

import pytest

from tests.apps.fixtures import database, empty_stage, stage, world  # noqa: F401
from tests.apps.private import app
from tests.conftest import command, servers_of


def new_key():
    return base64.b64encode(os.urandom(32)).decode()


async def stepwell(harness, *words, **environment):
    return await command("stepwell", *words, **servers_of(harness) | environment)


@pytest.fixture
def settings():
    """The environment of this test's workers and commands."""
    return {}


@pytest.fixture
def configured(settings, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def stepwell_app(configured):
    return app
