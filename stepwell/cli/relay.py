"""`stepwell relay` and `stepwell consume`."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta
from functools import partial

from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.cli.servers import database_url
from stepwell.cli.shutdown import until_told_to_stop
from stepwell.cli.status import observed
from stepwell.cli.temporal import temporal_settings
from stepwell.errors import SetupError
from stepwell.plugin import Stepwell
from stepwell.protocol.names import HANDLERS_SINK
from stepwell.relay import Route
from stepwell.relay.brokers import Address, open_source
from stepwell.relay.consumer import consume
from stepwell.relay.inbox import Inbox
from stepwell.store import backlog
from stepwell.store.readiness import require_migrated
from stepwell.telemetry.logs import start_logging

logger = logging.getLogger("stepwell")


def routes_of(app: App, urls: Sequence[str] = ()) -> list[Route]:
    """Return the app's routes, and one for each of `urls` or else for each URL in `STEPWELL_SINKS`."""
    return [*app.routes, *map(Route, urls or os.environ.get("STEPWELL_SINKS", "").split())]


def run_relay(app_name: str | None, urls: Sequence[str], *, tries: int, keep_days: float) -> None:
    """Deliver events until a signal stops the process."""

    async def work(app: App, plugin: Stepwell) -> None:
        clients: list[Client] = []
        settings = temporal_settings()

        async def temporal() -> Client:
            # Connect on first use, so that an outage of Temporal delays no other sink.
            if not clients:
                client = await Client.connect(**settings, plugins=[plugin])
                await plugin.admit(client)
                clients.append(client)
            return clients[0]

        relay = app.relay(plugin, temporal, routes_of(app, urls))
        if not relay.outlets:
            raise SetupError("There is nowhere to deliver to. Give --sink URL, or add handlers or routes to the app.")
        if not await plugin.runtime.database.run(backlog.is_relayed):
            logger.warning("New events are not queued for a relay. `stepwell outbox relaying on` changes that.")
        relay.tries, relay.keep = tries, timedelta(days=keep_days)
        async with relay:
            logger.info("Delivering to: %s.", ", ".join(relay.outlets))
            await relay.stopped()

    _run(app_name, work)


def run_consumer(app_name: str | None, url: str, group: str | None, skip: Sequence[str]) -> None:
    """Pass a broker's events to the app's inbox until a signal stops the process."""

    async def work(app: App, plugin: Stepwell) -> None:
        address = Address(url)
        inbox = Inbox(plugin.runtime)
        await plugin.runtime.database.run(partial(inbox.register, sink=HANDLERS_SINK + app.task_queue))
        source = open_source(address, group or app.task_queue)
        logger.info("Consuming %s as the group %r.", address.name, group or app.task_queue)
        await consume(source, inbox, set(skip))

    _run(app_name, work)


def _run(app_name: str | None, work: Callable[[App, Stepwell], Awaitable[None]]) -> None:
    start_logging(logging.INFO)
    url, app = database_url(), load_app(app_name)
    plugin = app.plugin(url)

    async def when_ready() -> None:
        try:
            async with observed(plugin) as status:
                await plugin.wait_for_database(partial(require_migrated, app_migrations=app.migrations))
                status.is_working = True
                await work(app, plugin)
        finally:
            await plugin.runtime.database.close()

    asyncio.run(until_told_to_stop(when_ready()))
