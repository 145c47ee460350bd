"""An app, its database and a Temporal client, for one test."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from temporalio.client import Client, WorkflowHandle
from temporalio.worker import Worker

from stepwell.app import App
from stepwell.relay import Route
from stepwell.relay.engine import Relay
from stepwell.testing.database import Database
from stepwell.timing.polling import poll


@dataclass
class Harness:
    """Runs an app's workflows in one test. Get one from the `stepwell_worker` or `stepwell_client` fixture.

    Attributes:
        app: The app under test.
        database: The test's own database.
        client: A Temporal client with the app's plugin.
    """

    app: App
    database: Database
    client: Client

    def worker(self, **options: Any) -> Worker:
        """Create the app's worker, for use in `async with`. It stops without waiting for the work in flight.

        Args:
            **options: Further arguments for Temporal's `Worker`.

        Returns:
            The worker, not yet started.
        """
        return self.app.worker(self.client, **{"graceful_shutdown_timeout": timedelta(0)} | options)

    @asynccontextmanager
    async def relay(self, *routes: Route) -> AsyncIterator[Relay]:
        """Run a relay for the app's handlers during an `async with` block. The app's own routes are left out.

        Args:
            *routes: The routes to deliver to.

        Yields:
            The running relay.
        """
        plugin = self.app.plugin(self.database.url)
        try:
            async with self.app.relay(plugin, self.client, routes) as relay:
                yield relay
        finally:
            await plugin.runtime.database.close()

    async def start(self, workflow: Any, *args: Any, id: str = "test", **options: Any) -> WorkflowHandle[Any, Any]:
        """Start a workflow on the app's task queue.

        Args:
            workflow: The workflow's `run` method or its name.
            *args: The workflow's arguments.
            id: The workflow id.
            **options: Further arguments for `Client.start_workflow`.

        Returns:
            The workflow's handle.
        """
        return await self.client.start_workflow(workflow, args=args, id=id, task_queue=self.app.task_queue, **options)

    async def run(self, workflow: Any, *args: Any, id: str = "test", **options: Any) -> Any:
        """Start a workflow on the app's task queue, and wait for it to end.

        Args:
            workflow: The workflow's `run` method or its name.
            *args: The workflow's arguments.
            id: The workflow id.
            **options: Further arguments for `Client.start_workflow`.

        Returns:
            The workflow's result.

        Raises:
            WorkflowFailureError: The workflow did not complete.
        """
        return await (await self.start(workflow, *args, id=id, **options)).result()

    async def waiting(self, saga_id: str = "test", count: int = 1) -> dict[str, str]:
        """Wait until a saga has open approvals.

        Args:
            saga_id: The saga's workflow id.
            count: How many open approvals to wait for.

        Returns:
            The id of each open approval, by its name.

        Raises:
            AssertionError: There were fewer than `count` after 60 seconds.
        """

        def open_approvals() -> dict[str, str] | None:
            query = "SELECT name, id FROM stepwell.approvals WHERE saga_id = %s AND outcome IS NULL"
            rows = self.database.sql(query, saga_id)
            return dict(rows) if len(rows) >= count else None

        found: dict[str, str] = await eventually(open_approvals, what=f"{saga_id} waits for approval")
        return found


async def eventually(condition: Callable[[], Any], *, within: float = 60, what: str | None = None) -> Any:
    """Wait until a condition holds.

    Args:
        condition: A function, which may be async. It is called until it returns a true value.
        within: The most seconds to wait.
        what: A description of the condition, for the failure's message.

    Returns:
        The first true value.

    Raises:
        AssertionError: The time ran out.
    """
    if value := await poll(condition, every=0.03, within=within):
        return value
    raise AssertionError(f"Not within {within:g} s: {what or condition}")
