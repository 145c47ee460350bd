"""An app, its database and a Temporal client, for one test."""

import asyncio
import inspect
import time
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


@dataclass
class Harness:
    app: App
    database: Database
    client: Client

    def worker(self, **options: Any) -> Worker:
        """The app's worker, for `async with`. It stops at once, without waiting for the work in flight."""
        return self.app.worker(self.client, **{"graceful_shutdown_timeout": timedelta(0)} | options)

    @asynccontextmanager
    async def relay(self, *routes: Route) -> AsyncIterator[Relay]:
        """A relay for the app's handlers and these routes. The app's own routes are left out of tests."""
        plugin = self.app.plugin(self.database.url)
        try:
            async with self.app.relay(plugin, self.client, routes) as relay:
                yield relay
        finally:
            await plugin.runtime.database.close()

    async def start(self, workflow: Any, *args: Any, id: str = "test", **options: Any) -> WorkflowHandle[Any, Any]:
        """Start a workflow, given as its `run` method or its name, on the app's task queue."""
        return await self.client.start_workflow(workflow, args=args, id=id, task_queue=self.app.task_queue, **options)

    async def run(self, workflow: Any, *args: Any, id: str = "test", **options: Any) -> Any:
        """As `start`, and wait for the result."""
        return await (await self.start(workflow, *args, id=id, **options)).result()

    async def waiting(self, saga_id: str = "test", count: int = 1) -> dict[str, str]:
        """Wait until the saga waits for this many approvals, and give their ids by name."""

        def open_approvals() -> dict[str, str] | None:
            query = "SELECT name, id FROM stepwell.approvals WHERE saga_id = %s AND outcome IS NULL"
            rows = self.database.sql(query, saga_id)
            return dict(rows) if len(rows) >= count else None

        found: dict[str, str] = await eventually(open_approvals, what=f"{saga_id} waits for approval")
        return found


async def eventually(condition: Callable[[], Any], *, within: float = 60, what: str | None = None) -> Any:
    """Wait until `condition`, which may be async, gives something true, and give that."""
    deadline = time.monotonic() + within
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        if time.monotonic() > deadline:
            raise AssertionError(f"Not within {within:g} s: {what or condition}")
        await asyncio.sleep(0.03)
