from contextlib import AsyncExitStack

import pytest
from temporalio.client import Client

from stepwell import App
from stepwell.testing import Harness
from stepwell.testing.servers import new_namespace
from tests.agents.building import BODIES, Body
from tests.apps.fixtures import database, empty_stage, stage, world  # noqa: F401
from tests.apps.office import office
from tests.faults.models import MODELS


@pytest.fixture
def wire():
    return "chat"


@pytest.fixture
def stepwell_app(provider, wire):
    return office(MODELS[wire])


@pytest.fixture
async def serve(database, stepwell_temporal):  # noqa: F811
    """Starts a worker for agents and for the workflow `Body`, which runs `body` and handles updates by `update`."""
    async with AsyncExitStack() as stack:
        namespace = await new_namespace(stepwell_temporal)

        async def start(*steps, body=None, update=None, has_worker=True):
            BODIES.update(run=body or (lambda saga: steps[0].run(saga, "Go.")), update=update)
            app = App(workflows=[Body], steps=steps)
            plugin = app.plugin(database.url)
            stack.push_async_callback(plugin.runtime.database.close)
            client = await Client.connect(stepwell_temporal, namespace=namespace, plugins=[plugin])
            harness = Harness(app, database, client)
            if has_worker:
                await stack.enter_async_context(harness.worker())
            return harness

        yield start
