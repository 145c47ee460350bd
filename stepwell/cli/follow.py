"""`stepwell follow`."""

import sys
import time
from datetime import timedelta
from functools import partial

import typer
from temporalio.client import Client

from stepwell.cli.chunk_printer import ChunkPrinter
from stepwell.cli.output import say
from stepwell.cli.servers import database_url, with_database
from stepwell.cli.temporal import connect, temporal_settings
from stepwell.errors import SetupError
from stepwell.ops.following import Follower, chunk_as_json
from stepwell.ops.formatting import why
from stepwell.plugin import Stepwell
from stepwell.store import queries, thread_waits
from stepwell.store.database import Database
from stepwell.store.errors import is_worth_waiting_for

_QUIET_SECONDS = 1


def follow(saga_id: str, after: int, wait: timedelta, *, as_json: bool) -> None:
    """Print a saga's chunks as they come, and exit with 1 unless the saga completes."""

    async def work(database: Database) -> bool:
        # The plugin's codec reads why a workflow failed, if that is encrypted.
        plugin = Stepwell(database_url())
        try:
            follower = Follower(database, saga_id, after, wait, await _client_if_reachable(plugin))
            await _print_stream(database, saga_id, follower, as_json=as_json)
        finally:
            await plugin.runtime.database.close()
        saga = await database.run(partial(queries.summary, saga_id=saga_id))
        reason = why(saga) if saga else ""
        say(f"{saga_id}: {follower.status}" + (f" ({reason})" if reason else ""), err=True)
        return follower.status == "completed"

    if not with_database(work):
        sys.exit(1)


async def _client_if_reachable(plugin: Stepwell) -> Client | None:
    try:
        return await connect(temporal_settings(), plugin, retry_for=0)
    except SetupError as error:
        say(f"{str(error).rstrip('.')}. Following without it, so a terminated workflow goes unnoticed.", err=True)
        return None


async def _print_stream(database: Database, saga_id: str, follower: Follower, *, as_json: bool) -> None:
    printer, notices, quiet_since = ChunkPrinter(saga_id), set[str](), time.monotonic()
    try:
        async for chunks in follower.polls():
            for chunk in chunks:
                if as_json:
                    typer.echo(chunk_as_json(chunk))
                else:
                    printer.print(chunk)
            if chunks:
                quiet_since = time.monotonic()
            elif time.monotonic() - quiet_since > _QUIET_SECONDS:
                quiet_since = time.monotonic()
                for notice in set(await _reasons_for_quiet(database, saga_id, follower)) - notices:
                    notices.add(notice)
                    printer.end_line()
                    say(notice, err=True)
    finally:
        printer.end_line()


async def _reasons_for_quiet(database: Database, saga_id: str, follower: Follower) -> list[str]:
    if follower.status is None:
        return [f"{saga_id} has committed nothing yet. Waiting for it to begin."]
    try:
        saga = await database.run(partial(queries.summary, saga_id=saga_id))
        waits = await database.run(partial(thread_waits.of_saga, saga_id=saga_id))
    except Exception as error:
        if is_worth_waiting_for(error):
            return []
        raise
    problems = saga.attention.values() if saga else ()
    return [*(wait.describe() for wait in waits), *(f"It needs attention: {problem}" for problem in problems)]
