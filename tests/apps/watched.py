"""All of the test workflows, with a handler, for workers in processes of their own."""

from dataclasses import replace
from datetime import timedelta

from temporalio import activity, workflow

from stepwell import Transaction, handler
from tests.apps import private
from tests.apps.ledger import Written

with workflow.unsafe.imports_passed_through():
    from tests.apps.outside import WORLD


@handler
async def note_line(tx: Transaction, event: Written) -> None: ...


@activity.defn
async def lose_everything() -> None:
    WORLD.done.clear()


@workflow.defn
class Tamper:
    """Makes the worker's outside world differ from what was recorded."""

    @workflow.run
    async def run(self) -> None:
        await workflow.execute_activity(lose_everything, start_to_close_timeout=timedelta(seconds=10))


app = replace(
    private.app, workflows=[*private.app.workflows, Tamper], activities=[lose_everything], handlers=[note_line]
)
