"""After a failover or a restore: find every saga that is ahead of the database, finished or not."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from functools import partial

from temporalio import activity
from temporalio.client import Client, WorkflowExecution
from temporalio.service import RPCError

from stepwell.execution.losses import LOSS_MARKS, report_loss
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import attempt
from stepwell.execution.workflow_status import NOT_CLOSED
from stepwell.ops.plans import UNDO_WORKFLOW, ReconcileRequest, Reconciliation
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import ANSWERED_SIGNAL, LOOK_AGAIN
from stepwell.store import queries

_PAGE = 200
# Few, since the worker has sagas to run as well.
_AT_ONCE = 4


async def reconcile(caller: CallingWorkflow, request: ReconcileRequest) -> Reply:
    """Compare each recent workflow's history with the database, and mark the sagas whose commits were lost."""
    client, slots = activity.client(), asyncio.Semaphore(_AT_ONCE)

    async def check(workflow_id: str) -> None:
        async with slots:
            if await report_loss(replace(caller, saga_id=workflow_id), client):
                # One that waits for an approval or a reply that the database has lost would wait for ever.
                with suppress(RPCError):
                    await client.get_workflow_handle(workflow_id).signal(ANSWERED_SIGNAL, LOOK_AGAIN)

    seen: set[str] = set()
    async for page in _pages(client, timedelta(seconds=request.since_seconds)):
        # Stepwell's undo workflow may have undone a saga that the database still has as completed.
        undos = {run.id for run in page if run.workflow_type == UNDO_WORKFLOW}
        ids = {run.id for run in page if not run.workflow_type.startswith("Stepwell")} - seen
        ended = await attempt(caller.database, partial(queries.ended_among, saga_ids=ids))
        await asyncio.gather(*map(check, (ids - ended) | undos))
        seen |= ids
    ahead = await attempt(caller.database, partial(queries.count_marked, marks=LOSS_MARKS))
    return Reply(asdict(Reconciliation(len(seen), ahead)))


async def _pages(client: Client, since: timedelta) -> AsyncIterator[list[WorkflowExecution]]:
    """Yield the open workflows and then the closed ones, so that one which closes meanwhile is not missed."""
    for query in (NOT_CLOSED, f"CloseTime >= '{(datetime.now(UTC) - since).isoformat()}'"):
        page = []
        async for run in client.list_workflows(query):
            page.append(run)
            if len(page) == _PAGE:
                yield page
                page = []
        yield page
