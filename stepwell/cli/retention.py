"""`stepwell prune`, `restore`, `forget` and `rotate`."""

from datetime import timedelta

from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.cli.output import say, show_progress
from stepwell.cli.prompts import confirm, login_name, parse_duration
from stepwell.cli.servers import migrated_database, with_database
from stepwell.cli.temporal import with_client
from stepwell.ops import retention
from stepwell.ops.operations import Operations


def prune(keep_days: float) -> None:
    """Archive the sagas and the scopes that finished more than `keep_days` ago."""
    count = with_database(lambda database: retention.prune(database, timedelta(days=keep_days), show_progress))
    say(f"Moved to object storage: {count:,}.")
    if scopes := with_database(lambda database: retention.prune_scopes(database, timedelta(days=keep_days))):
        say(f"Scopes of running sagas moved to object storage: {scopes:,}.")


def schedule_prune(app_name: str | None, every: str | None, keep_days: float) -> None:
    """Create or replace the pruning schedule, or remove it if `every` is `None`."""
    interval, app, keep = parse_duration(every), load_app(app_name), timedelta(days=keep_days)
    with_client(app, lambda client: Operations(client).schedule_prune(app.task_queue, interval, keep))
    scheduled = f"Pruning is scheduled, every {interval}. The workers do it, and need STEPWELL_STORAGE."
    say(scheduled if interval else "No pruning is scheduled.")


def restore(saga_id: str) -> None:
    """Bring an archived saga back into Postgres."""
    with migrated_database() as connection:
        was_archived = retention.restore(connection, saga_id)
    say(f"{saga_id} is back in Postgres, until the next pruning." if was_archived else f"{saga_id} is not archived.")


def forget(saga_id: str, *, confirmed: bool) -> None:
    """Destroy the keys of a saga and its subtasks, and erase their threads, once the operator confirms it."""
    with migrated_database() as connection:
        threads = retention.threads_to_erase(connection, saga_id)
    shared = [thread.id for thread in threads if thread.is_shared]

    async def work(client: Client) -> list[str]:
        return await Operations(client).forget(saga_id, by=login_name(), shared_threads=shared)

    for thread in threads:
        say(f"This erases all of {retention.describe_thread(thread)}.", err=True)
    if any(thread.other_sagas for thread in threads):
        say("The output of those sagas may have copies of its data, until they are forgotten too.", err=True)
    confirm("The data of this saga and its subtasks will never be readable again. Forget it?", confirmed=confirmed)
    say(f"Forgotten: {', '.join(with_client(App(), work))}")


def rotate() -> None:
    """Wrap every saga's key with the first master key."""
    count = with_database(lambda database: retention.rotate(database, show_progress))
    say(f"Keys wrapped anew: {count:,}. All are now under the first master key.")
