"""`stepwell move-namespace`."""

from functools import partial
from typing import Any

import typer

from stepwell.cli.prompts import confirm
from stepwell.cli.servers import with_database
from stepwell.cli.temporal import connect, temporal_settings
from stepwell.errors import SetupError
from stepwell.ops.namespace import namespace_of
from stepwell.plugin import STARTUP_TIMEOUT_SECONDS
from stepwell.store import namespace as stored
from stepwell.store.database import Database
from stepwell.store.namespace import Namespace


def run_move(*, confirmed: bool) -> None:
    """Bind the database to the namespace in the environment, once the operator confirms it."""
    bound, target, open_sagas = with_database(partial(_read_namespaces, temporal=temporal_settings(), retry_for=0))
    if bound == target:
        typer.echo(f"This database already serves the namespace {target}.")
        return
    if bound:
        typer.echo(f"This database serves the namespace {bound}. Sagas that are open: {open_sagas}.")
        typer.echo("Stop that namespace's workers and relays first. Its workflows will not be able to commit.")
    confirm(f"Move the database to the namespace {target}?", confirmed=confirmed)
    with_database(lambda database: database.run(partial(stored.move, namespace=target)))
    typer.echo(_describe_move(target, open_sagas))


async def move_without_asking(database: Database, temporal: dict[str, Any]) -> str | None:
    """Move a database that serves another namespace, and return a sentence that says so."""
    bound, target, open_sagas = await _read_namespaces(database, temporal, STARTUP_TIMEOUT_SECONDS)
    if bound is None or bound == target:
        return None
    await database.run(partial(stored.move, namespace=target))
    return _describe_move(target, open_sagas)


async def _read_namespaces(
    database: Database, temporal: dict[str, Any], retry_for: float
) -> tuple[Namespace | None, Namespace, int]:
    """Return the namespace that the database serves, the client's namespace, and the number of open sagas."""
    target = await namespace_of(await connect(temporal, retry_for=retry_for))
    bound = await database.run(stored.read)
    if bound and bound.id and bound.name == target.name and not target.id:
        raise SetupError(f"These credentials cannot read the id of the namespace {target}. Use some that can.")
    return bound, target, await database.run(stored.count_open_sagas)


def _describe_move(target: Namespace, open_sagas: int) -> str:
    stranded = " `stepwell list --needs-attention` shows the open sagas whose workflows it lacks." if open_sagas else ""
    return f"This database now serves the namespace {target}.{stranded}"
