"""`stepwell resolve`."""

import json
from contextlib import suppress

from temporalio.client import Client

from stepwell.app import load_app
from stepwell.cli.output import say
from stepwell.cli.prompts import login_name
from stepwell.cli.temporal import with_client
from stepwell.ops.operations import Operations
from stepwell.ops.resolving import Resolution
from stepwell.text.commands import stepwell_command


def resolve(
    app_name: str | None,
    saga_id: str,
    key: str | None,
    resolution: Resolution | None,
    result: str | None,
    by: str | None,
    note: str | None,
) -> None:
    """Record the resolution of an effect or an undo, or dismiss the saga if `resolution` is `None`."""
    value: object = result
    with suppress(ValueError):  # Text that is not JSON is a string, so an id needs no quotes.
        value = None if result is None else json.loads(result)

    async def work(client: Client) -> None:
        operations = Operations(client)
        if resolution is None:
            await operations.dismiss(saga_id, by=by or login_name(), note=note)
            say(f"{saga_id} no longer needs attention.")
            return
        resolved_key = await operations.resolve(
            saga_id, resolution, key=key, result=value, by=by or login_name(), note=note
        )
        say(f"Recorded for {resolved_key}: {resolution.replace('_', ' ')}.")
        if resolution != "done":
            say("This takes effect once the last attempt's settling time has passed.")
        if not await operations.is_running(saga_id):
            say(f"The saga's workflow has ended. To continue, run: {stepwell_command('recover', saga_id)}")

    with_client(load_app(app_name), work)
