"""For the tests whose app reads its keys and its storage from the environment."""

import base64
import os
import re
import zlib
from contextlib import suppress

import pytest

from tests.apps.private import private
from tests.conftest import command, servers_of


def new_key():
    return base64.b64encode(os.urandom(32)).decode()


def readable(data):
    """With whatever in it is merely encoded or compressed."""
    found = [data]
    for text in re.findall(rb"[A-Za-z0-9+/]{20,}={0,2}", data):
        with suppress(ValueError, zlib.error):
            found.append(base64.b64decode(text))
            found.append(zlib.decompress(found[-1]))
    return b"".join(found)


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
    return private()
