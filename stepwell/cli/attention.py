"""`stepwell list --needs-attention`, `sweep` and `reconcile`, which find the sagas that need attention."""

import sys

from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.cli.output import print_json, say
from stepwell.cli.prompts import parse_duration
from stepwell.cli.sagas import print_list, print_summaries
from stepwell.cli.temporal import require_worker, with_client
from stepwell.execution.losses import LOSS_ATTENTION_KEYS
from stepwell.ops.messages import Reconciliation
from stepwell.ops.operations import Operations
from stepwell.store.queries import SagaSummary


def list_needing_attention(limit: int, *, as_json: bool) -> None:
    """Print the sagas that are marked as needing attention, or are stranded."""
    sagas = with_client(App(), lambda client: Operations(client).needing_attention())
    print_list(sagas, "in need of attention", limit, as_json=as_json)


def sweep(app_name: str | None, every: str | None, *, recover: bool, off: bool) -> None:
    """Run one sweep, or create or remove its schedule."""
    interval = parse_duration(every)
    app = load_app(app_name)

    async def work(client: Client) -> None:
        if interval or off:
            await Operations(client).schedule_sweep(app.task_queue, interval, recover=recover)
            say("No sweep is scheduled." if off else f"A sweep is scheduled, every {interval}.")
        else:
            await require_worker(client, app.task_queue)
            say(f"Sagas that need attention: {await Operations(client).sweep(app.task_queue, recover=recover)}.")

    with_client(app, work)


def reconcile(app_name: str | None, since: str, *, as_json: bool) -> None:
    """Print the sagas that are ahead of the database, and exit with 1 if there are any."""
    window, app = parse_duration(since, "--since"), load_app(app_name)
    assert window is not None

    async def work(client: Client) -> tuple[Reconciliation, list[SagaSummary]]:
        await require_worker(client, app.task_queue)
        operations = Operations(client)
        found = await operations.reconcile(app.task_queue, window)
        marked = await operations.needing_attention() if found.ahead else []
        return found, [saga for saga in marked if saga.attention.keys() & LOSS_ATTENTION_KEYS]

    found, ahead = with_client(app, work)
    if as_json:
        print_json(ahead)
    else:
        if ahead:
            print_summaries(ahead)
        say(f"Checked {found.checked} workflows: those open, and those closed in the last {since}.")
        say(f"Sagas that are ahead of the database: {len(ahead)}.")
    if ahead:
        sys.exit(1)
