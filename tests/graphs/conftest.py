from contextlib import AsyncExitStack

import pytest
from temporalio.client import Client

from stepwell import App
from stepwell.graphs import DurableGraph
from stepwell.testing import Harness
from stepwell.testing.servers import new_namespace
from tests.apps import ledger, outside
from tests.apps.fixtures import database, stepwell_app, world  # noqa: F401


@pytest.fixture
async def serve(database, stepwell_temporal):  # noqa: F811
    """Starts a worker for a graph, whose workflow is `Graph`, with the ledger's steps and the world's effects."""
    async with AsyncExitStack() as stack:
        namespace = await new_namespace(stepwell_temporal)

        async def start(graph, *, workflows=(), resources=(), has_worker=True, **options):
            if not isinstance(graph, DurableGraph):
                graph = DurableGraph(graph, name="Graph", steps=[*ledger.STEPS, *outside.EFFECTS], **options)
            app = App(workflows=[graph.workflow, *workflows], steps=[graph], resources=resources)
            plugin = app.plugin(database.url)
            stack.push_async_callback(plugin.runtime.database.close)
            harness = Harness(
                app, database, await Client.connect(stepwell_temporal, namespace=namespace, plugins=[plugin])
            )
            if has_worker:
                await stack.enter_async_context(harness.worker())
            return harness

        yield start
