"""Connect a command to Temporal."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from temporalio.api.enums.v1 import TaskQueueType
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest, DescribeTaskQueueRequest
from temporalio.client import Client
from temporalio.envconfig import ClientConfig
from temporalio.service import RPCError, RPCStatusCode

from stepwell.app import App
from stepwell.cli.servers import database_url, setting
from stepwell.errors import SetupError
from stepwell.plugin import STARTUP_TIMEOUT_SECONDS, Stepwell
from stepwell.store.readiness import require_migrated
from stepwell.text.escaping import printable
from stepwell.timing.polling import poll
from stepwell.timing.retry import STARTUP, retry

Result = TypeVar("Result")

_WORKER_TIMEOUT_SECONDS = 5

logger = logging.getLogger("stepwell")


async def connect(settings: dict[str, Any], *plugins: Stepwell, retry_for: float = STARTUP_TIMEOUT_SECONDS) -> Client:
    """Connect to Temporal and check that the namespace exists, retrying an outage for `retry_for` seconds."""
    address, namespace = settings["target_host"], settings["namespace"]

    async def connect_once() -> Client:
        client = await Client.connect(**settings, plugins=plugins)
        try:
            await client.workflow_service.describe_namespace(DescribeNamespaceRequest(namespace=namespace))
        except RPCError as error:
            if error.status is RPCStatusCode.NOT_FOUND:
                raise SetupError(f"Temporal at {address} has no namespace {namespace!r}.") from None
            # Some API keys may run workers without being allowed to describe their namespace.
            if error.status is not RPCStatusCode.PERMISSION_DENIED:
                raise
        return client

    try:
        return await retry(
            connect_once,
            STARTUP,
            when=lambda error: isinstance(error, RuntimeError | RPCError),
            within=retry_for,
            on_retry=lambda error: logger.warning("Waiting for Temporal at %s: %s", address, _describe(error)),
        )
    except (RuntimeError, ValueError, RPCError) as error:
        raise SetupError(f"Cannot reach Temporal at {address}: {_describe(error)}") from None


def _describe(error: Exception) -> str:
    return "connection refused" if "ConnectionRefused" in str(error) else printable(str(error), limit=300)


def with_client(app: App, work: Callable[[Client], Awaitable[Result]]) -> Result:
    """Run `work` with a client that has the app's plugin and is in the namespace that the database serves."""
    plugin = app.plugin(database_url())

    async def run() -> Result:
        try:
            await plugin.runtime.database.run(require_migrated)
            client = await connect(temporal_settings(), plugin, retry_for=0)
            await plugin.namespace_guard.require(client)
            return await work(client)
        finally:
            await plugin.runtime.database.close()

    return asyncio.run(run())


async def require_worker(client: Client, task_queue: str) -> None:
    """Raise `SetupError` unless a worker polls the task queue, so that a command does not wait in silence."""
    request = DescribeTaskQueueRequest(
        namespace=client.namespace,
        task_queue=TaskQueue(name=task_queue),
        task_queue_type=TaskQueueType.TASK_QUEUE_TYPE_WORKFLOW,
    )

    async def has_pollers() -> bool:
        return bool((await client.workflow_service.describe_task_queue(request)).pollers)

    if not await poll(has_pollers, every=0.2, within=_WORKER_TIMEOUT_SECONDS):
        raise SetupError(f"No worker serves the task queue {task_queue!r}. Start one with `stepwell worker`.")


def temporal_settings() -> dict[str, Any]:
    """Return the arguments for `Client.connect`, from Temporal's standard variables and configuration file."""
    variables = {name: value for name, value in os.environ.items() if name.startswith("TEMPORAL_") and value.strip()}
    if address := setting("TEMPORAL_ADDRESS"):
        variables["TEMPORAL_ADDRESS"] = address
    try:
        found = ClientConfig.load_client_connect_config(override_env_vars=variables)
    except (RuntimeError, ValueError, OSError) as error:
        raise SetupError(f"Temporal's settings are not usable: {error}") from None
    return {"target_host": "localhost:7233", "namespace": "default"} | {
        name: value for name, value in found.items() if value is not None
    }
