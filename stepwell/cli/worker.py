"""`stepwell worker`."""

import gc
import logging
import os
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import uvloop
from temporalio.client import Client
from temporalio.common import VersioningBehavior, WorkerDeploymentVersion
from temporalio.worker import WorkerDeploymentConfig

from stepwell.app import App, load_app
from stepwell.cli.processes import Siblings
from stepwell.cli.servers import database_url, setting
from stepwell.cli.shutdown import stop_when_input_closes, until_told_to_stop
from stepwell.cli.status import observed
from stepwell.cli.temporal import connect, temporal_settings
from stepwell.errors import SetupError
from stepwell.plugin import Stepwell
from stepwell.store.readiness import require_migrated
from stepwell.telemetry.logs import start_logging

logger = logging.getLogger("stepwell")


def run_worker(app_name: str | None, processes: int, *, until_input_closes: bool) -> None:
    """Run the app's worker in this process and in `processes - 1` others, until a signal stops them."""
    start_logging(logging.INFO)
    if smtp_url := setting("SMTP_URL"):
        os.environ["SMTP_URL"] = smtp_url
    url, app = database_url(), load_app(app_name)

    async def work() -> None:
        if until_input_closes:
            stop_when_input_closes()
        # Finding out whether the app has entered a resource itself takes a search, which skips frozen objects.
        gc.unfreeze()
        # The other processes start once this worker is running, so that a mistake in the settings is reported once.
        async with Siblings() as siblings, running_worker(app, app.plugin(url), temporal_settings()) as client:
            gc.freeze()
            logger.info("Serving the task queue %r of the namespace %r.", app.task_queue, client.namespace)
            await siblings.run(app_name, processes - 1)

    run_tuned(until_told_to_stop(work()))


def run_tuned(work: Coroutine[Any, Any, None]) -> None:
    """Run `work` on uvloop, with the garbage collector tuned for a worker. Call this after importing the app."""
    # Each workflow's sandbox is cyclic garbage, and every full collection would also walk all that was imported.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    uvloop.run(work)


@asynccontextmanager
async def running_worker(app: App, plugin: Stepwell, temporal: dict[str, Any]) -> AsyncIterator[Client]:
    """Wait for both servers, then run the app's worker. Leaving the block finishes the work in flight."""
    async with observed(plugin) as status:
        await plugin.wait_for_database(partial(require_migrated, app_migrations=app.migrations))
        client = await connect(temporal, plugin)
        await plugin.admit(client)
        status.checks["Temporal"] = client.service_client.check_health
        options = _versioning_options()
        # The worker would open the resources in the background, while this process already said that it is ready.
        async with plugin.runtime.open_resources(), app.worker(client, **options):
            try:
                status.is_working = True
                yield client
            finally:
                status.is_working = False
                logger.info("Finishing the work in flight.")


def _versioning_options() -> dict[str, Any]:
    """Return the worker's options for Worker Versioning, if the environment names a deployment and a build."""
    name, build_id = setting("STEPWELL_DEPLOYMENT"), setting("STEPWELL_BUILD_ID")
    if not (name or build_id):
        return {}
    if not (name and build_id):
        raise SetupError("For Worker Versioning, set both STEPWELL_DEPLOYMENT and STEPWELL_BUILD_ID.")
    version = WorkerDeploymentVersion(name, build_id)
    return {"deployment_config": WorkerDeploymentConfig(version, True, VersioningBehavior.PINNED)}
