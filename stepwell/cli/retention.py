"""`stepwell prune`, `restore`, `forget` and `rotate`."""

from datetime import timedelta

from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.cli.operations import confirm, interval_in, login_name, operate
from stepwell.cli.output import say, show_progress
from stepwell.cli.servers import migrated_database, with_database
from stepwell.ops import retention
from stepwell.ops.operations import Operations


def prune(keep_days: float) -> None:
    count = with_database(lambda database: retention.prune(database, timedelta(days=keep_days), show_progress))
    say(f"Moved to object storage: {count:,}.")


def schedule_prune(app_name: str | None, every: str | None, keep_days: float) -> None:
    interval, app, keep = interval_in(every), load_app(app_name), timedelta(days=keep_days)
    operate(app, lambda client: Operations(client).schedule_prune(app.task_queue, interval, keep))
    scheduled = f"Pruning is scheduled, every {interval}. The workers do it, and need STEPWELL_STORAGE."
    say(scheduled if interval else "No pruning is scheduled.")


def restore(saga_id: str) -> None:
    with migrated_database() as connection:
        was_archived = retention.restore(connection, saga_id)
    say(f"{saga_id} is back in Postgres, until the next pruning." if was_archived else f"{saga_id} is not archived.")


def forget(saga_id: str, *, confirmed: bool) -> None:
    async def work(client: Client) -> list[str]:
        return await Operations(client).forget(saga_id, by=login_name())

    confirm("Its data, and that of its subtasks, can never be read again. Forget it?", confirmed=confirmed)
    say(f"Forgotten: {', '.join(operate(App(), work))}")


def rotate() -> None:
    count = with_database(lambda database: retention.rotate(database, show_progress))
    say(f"Keys wrapped anew: {count:,}. All are now under the first master key.")
