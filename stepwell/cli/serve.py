"""`stepwell serve`."""

import asyncio
import logging
import os

from stepwell.cli.servers import database_url, setting
from stepwell.cli.shutdown import until_told_to_stop
from stepwell.cli.status import listen, observed
from stepwell.errors import SetupError
from stepwell.plugin import Stepwell
from stepwell.store.readiness import require_migrated
from stepwell.telemetry.logs import start_logging
from stepwell.web.access import Access
from stepwell.web.approvals import ApprovalService
from stepwell.web.server import serving

logger = logging.getLogger("stepwell")


def run_server(address: str) -> None:
    """Serve the approvals page, its API and the codec until a signal stops the process."""
    start_logging(logging.INFO)
    ui_url, plugin = setting("STEPWELL_TEMPORAL_UI"), Stepwell(database_url())
    if ui_url and not ui_url.startswith(("http://", "https://")):
        raise SetupError("STEPWELL_TEMPORAL_UI must begin with http:// or https://.")
    desk = ApprovalService(plugin.runtime, Access.from_environment(os.environ), ui_url)

    async def work() -> None:
        try:
            async with observed(plugin) as status:
                await plugin.wait_for_database(require_migrated)
                async with serving(desk, listener := listen(address, "--address")):
                    status.is_working = True
                    logger.info("Serving the approvals page on %s, port %d.", *listener.getsockname()[:2])
                    await asyncio.Future()
        finally:
            await plugin.runtime.database.close()

    asyncio.run(until_told_to_stop(work()))
