"""An app, its database and a Temporal client, for one test."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection
from temporalio.client import Client, WorkflowExecutionDescription, WorkflowHandle
from temporalio.worker import Worker

from stepwell.app import App
from stepwell.execution.transactions import run_transaction
from stepwell.relay import Route
from stepwell.relay.engine import Relay
from stepwell.store import approvals
from stepwell.store.keys import PayloadCipher
from stepwell.testing.database import Database
from stepwell.testing.pending import is_at_rest, may_be_blocked
from stepwell.timing.polling import poll

_APPROVALS_POLL_SECONDS = 0.1
_IDLE_POLL_SECONDS = 0.5
_BLOCKED_RUNS = """
    SELECT count(*) FROM stepwell.graph_runs AS own WHERE saga_id = %s AND status = 'waiting'
      AND EXISTS (SELECT FROM stepwell.graph_runs WHERE thread_id = own.thread_id AND status = 'running')
"""


@dataclass(frozen=True)
class OpenApproval:
    """An approval that waits for a decision.

    Attributes:
        id: The id that a decision names.
        name: The approval's name. For a graph's interrupt it is that of the node.
        subject: What is to be approved, as JSON data. For an interrupt it is the value given to `interrupt()`.
    """

    id: str
    name: str
    subject: Any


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
            id: The workflow id. Give each workflow of a test its own, since the default is always `"test"`.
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

        async def open_approvals() -> dict[str, str] | None:
            query = "SELECT name, id FROM stepwell.approvals WHERE saga_id = %s AND outcome IS NULL"
            rows = await asyncio.to_thread(self.database.sql, query, saga_id)
            return dict(rows) if len(rows) >= count else None

        found: dict[str, str] = await eventually(open_approvals, what=f"{saga_id} waits for approval")
        return found

    async def approvals(self, handle: WorkflowHandle[Any, Any]) -> AsyncIterator[OpenApproval]:
        """Yield each approval that a workflow opens, once, and stop when the workflow has ended.

        The next one comes only when the workflow and its graphs have got as far as the last decision lets them, and
        those that are open together come in a fixed order. So every trial of a crash test takes the same path.

        Args:
            handle: The workflow's handle.

        Yields:
            An approval that is open, for the caller to decide or to leave open.
        """
        seen: set[str] = set()
        query = "SELECT id FROM stepwell.approvals WHERE saga_id = %s AND outcome IS NULL ORDER BY key"
        idle_at = None
        while (description := await handle.describe()).close_time is None:
            # No approval opens without an event in the history, and each query costs a connection.
            position = description.run_id, description.history_length
            if position == idle_at:
                await asyncio.sleep(_IDLE_POLL_SECONDS)
                continue
            if await self._is_at_rest(description):
                rows = await asyncio.to_thread(self.database.sql, query, handle.id)
                approval_id = next((one for (one,) in rows if one not in seen), None)
                if not approval_id and is_at_rest(description):
                    idle_at = position
                # The workflow may have woken up since it was described, and have opened only the first of several.
                if approval_id and await self._is_at_rest(await handle.describe()):
                    seen.add(approval_id)
                    yield await self._read_approval(handle.id, approval_id)
                    continue
            await asyncio.sleep(_APPROVALS_POLL_SECONDS)

    async def _is_at_rest(self, description: WorkflowExecutionDescription) -> bool:
        if not may_be_blocked(description):
            return is_at_rest(description)
        return is_at_rest(description, await asyncio.to_thread(self.database.value, _BLOCKED_RUNS, description.id))

    async def _read_approval(self, saga_id: str, approval_id: str) -> OpenApproval:
        def read(connection: Connection) -> OpenApproval:
            row = approvals.read(connection, saga_id, approval_id)
            return OpenApproval(row.id, row.name, json.loads(PayloadCipher(connection).unpack(row.subject)))

        database = self.app.plugin(self.database.url).runtime.database
        try:
            return await run_transaction(database, read)
        finally:
            await database.close()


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
