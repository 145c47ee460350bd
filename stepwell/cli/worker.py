"""`stepwell worker`."""

import asyncio
import gc
import logging
import os
import signal
import time
from collections.abc import AsyncIterator, Awaitable, Coroutine
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import uvloop
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.client import Client
from temporalio.common import VersioningBehavior, WorkerDeploymentVersion
from temporalio.envconfig import ClientConfig
from temporalio.service import RPCError, RPCStatusCode
from temporalio.worker import WorkerDeploymentConfig

from stepwell.app import App, load_app
from stepwell.cli.processes import Siblings, stop_when_input_closes
from stepwell.cli.servers import database_url, setting
from stepwell.cli.status import observed
from stepwell.errors import SetupError
from stepwell.plugin import STARTUP_TIMEOUT_SECONDS, Stepwell
from stepwell.store.readiness import require_migrated
from stepwell.telemetry.logs import start_logging
from stepwell.text.escaping import printable

logger = logging.getLogger("stepwell")


def run_worker(app_name: str | None, processes: int, *, until_input_closes: bool) -> None:
    start_logging(logging.INFO)
    if mail := setting("SMTP_URL"):
        os.environ["SMTP_URL"] = mail
    url, app = database_url(), load_app(app_name)

    async def work() -> None:
        if until_input_closes:
            stop_when_input_closes()
        # The others start once this one serves, so that a mistake in the settings is reported once.
        async with Siblings() as siblings, serving(app, app.plugin(url), temporal_settings()) as client:
            logger.info("Serving the task queue %r of the namespace %r.", app.task_queue, client.namespace)
            await siblings.run(app_name, processes - 1)

    run_tuned(until_told_to_stop(work()))


def run_tuned(work: Coroutine[Any, Any, None]) -> None:
    """As `asyncio.run`, for a process that is busy for long. Call it once the app has been imported."""
    # Each workflow's sandbox is cyclic garbage, and every full collection would also walk all that was imported.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    uvloop.run(work)


async def until_told_to_stop(work: Awaitable[None]) -> None:
    """The first SIGINT or SIGTERM cancels `work` and waits for it to clean up. Later ones change nothing."""
    task = asyncio.ensure_future(work)
    for stop_signal in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(stop_signal, lambda: task.cancelling() or task.cancel())
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


def temporal_settings() -> dict[str, Any]:
    """Temporal's standard variables and configuration file."""
    given = {name: value for name, value in os.environ.items() if name.startswith("TEMPORAL_") and value.strip()}
    if address := setting("TEMPORAL_ADDRESS"):
        given["TEMPORAL_ADDRESS"] = address
    try:
        found = ClientConfig.load_client_connect_config(override_env_vars=given)
    except (RuntimeError, ValueError, OSError) as error:
        raise SetupError(f"Temporal's settings are not usable: {error}") from None
    return {"target_host": "localhost:7233", "namespace": "default"} | {k: v for k, v in found.items() if v is not None}


@asynccontextmanager
async def serving(app: App, plugin: Stepwell, temporal: dict[str, Any]) -> AsyncIterator[Client]:
    """Run a worker. Leaving the block finishes the work in flight."""
    async with observed(plugin) as status:
        await plugin.wait_for_database(partial(require_migrated, app_migrations=app.migrations))
        client = await reach_temporal(temporal, plugin)
        await plugin.admit(client)
        status.checks["Temporal"] = client.service_client.check_health
        async with app.worker(client, **_versioning()):
            try:
                status.is_working = True
                yield client
            finally:
                status.is_working = False
                logger.info("Finishing the work in flight.")


def _versioning() -> dict[str, Any]:
    """The worker's options for Worker Versioning, if the environment names a deployment and a build."""
    name, build_id = setting("STEPWELL_DEPLOYMENT"), setting("STEPWELL_BUILD_ID")
    if not (name or build_id):
        return {}
    if not (name and build_id):
        raise SetupError("For Worker Versioning, set both STEPWELL_DEPLOYMENT and STEPWELL_BUILD_ID.")
    version = WorkerDeploymentVersion(name, build_id)
    return {"deployment_config": WorkerDeploymentConfig(version, True, VersioningBehavior.PINNED)}


async def connect(settings: dict[str, Any], plugin: Stepwell, patience: float = STARTUP_TIMEOUT_SECONDS) -> Client:
    """A client in the namespace that the database serves."""
    client = await reach_temporal(settings, plugin, patience=patience)
    await plugin.namespace_guard.require(client)
    return client


async def reach_temporal(
    settings: dict[str, Any], *plugins: Stepwell, patience: float = STARTUP_TIMEOUT_SECONDS
) -> Client:
    address, namespace = settings["target_host"], settings["namespace"]
    deadline = time.monotonic() + patience
    while True:
        try:
            client = await Client.connect(**settings, plugins=plugins)
            await client.workflow_service.describe_namespace(DescribeNamespaceRequest(namespace=namespace))
            return client
        except (RuntimeError, ValueError, RPCError) as error:
            status = error.status if isinstance(error, RPCError) else None
            if status is RPCStatusCode.PERMISSION_DENIED:
                return client  # some keys may run workers, and may not describe their namespace
            if status is RPCStatusCode.NOT_FOUND:
                raise SetupError(f"Temporal at {address} has no namespace {namespace!r}.") from None
            cause = "connection refused" if "ConnectionRefused" in str(error) else printable(str(error), limit=300)
            if isinstance(error, ValueError) or time.monotonic() > deadline:
                raise SetupError(f"Cannot reach Temporal at {address}: {cause}") from None
            logger.warning("Waiting for Temporal at %s: %s", address, cause)
            await asyncio.sleep(1)
