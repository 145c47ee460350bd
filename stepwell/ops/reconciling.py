"""After a failover or a restore: find every saga that is ahead of the database, finished or not."""

import asyncio
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import partial

from temporalio import activity
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.common import RawValue
from temporalio.converter import WorkflowSerializationContext
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError

from stepwell.execution.losses import LOSS_ATTENTION_KEYS, report_loss
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.execution.workflow_status import NOT_CLOSED
from stepwell.ops.messages import UNDO_WORKFLOW, ReconcileRequest, Reconciliation
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import ANSWERED_SIGNAL, RECHECK_ALL, SUBTASK_WORKFLOW
from stepwell.store import inbox, queries

# Histories are read a few at a time, since the worker has sagas to run as well.
_AT_ONCE = 4
_PAGE = 200


@dataclass
class _Listing:
    """The workflows that Temporal lists as open or as recently closed."""

    starts: Counter[str] = field(default_factory=Counter)
    """How often each workflow id that may be a saga was started. Continuing as new does not count."""
    undone: set[str] = field(default_factory=set)
    """The ids under which Stepwell's undo workflow ran."""
    answered_subtasks: set[str] = field(default_factory=set)
    """The ids of the workflows that ran a subtask and answered its saga."""


async def reconcile(caller: CallingWorkflow, request: ReconcileRequest) -> Reply:
    """Compare each recent workflow's history with the database, and mark the sagas whose commits were lost."""
    client = activity.client()
    listing = await _list_workflows(client, timedelta(seconds=request.since_seconds))

    workflow_ids = list(listing.starts)
    for start in range(0, len(workflow_ids), _PAGE):
        page = workflow_ids[start : start + _PAGE]
        ended = await run_transaction(caller.database, partial(queries.ended_among, saga_ids=page))
        # A saga that has ended in the database has lost nothing, unless some other run came to another end.
        to_check = [one for one in page if one not in ended or listing.starts[one] > 1 or one in listing.undone]
        for first in range(0, len(to_check), _AT_ONCE):
            await asyncio.gather(*(_check(caller, client, listing, one) for one in to_check[first : first + _AT_ONCE]))

    # Only now, so that a subtask which has lost commits is marked before it is run again.
    for workflow_id in listing.answered_subtasks:
        await _answer_again_if_lost(caller, client, workflow_id)

    ahead = await run_transaction(caller.database, partial(queries.count_needing_attention, marks=LOSS_ATTENTION_KEYS))
    return Reply(asdict(Reconciliation(len(workflow_ids), ahead)))


async def _list_workflows(client: Client, since: timedelta) -> _Listing:
    listing, seen_runs = _Listing(), set[str]()
    # The open ones come first, so that one which closes meanwhile is in the second list.
    for query in (NOT_CLOSED, f"CloseTime >= '{(datetime.now(UTC) - since).isoformat()}'"):
        async for run in client.list_workflows(query):
            if run.workflow_type == SUBTASK_WORKFLOW and run.status is WorkflowExecutionStatus.COMPLETED:
                listing.answered_subtasks.add(run.id)
            if run.workflow_type == UNDO_WORKFLOW:
                listing.undone.add(run.id)
            elif run.workflow_type.startswith("Stepwell"):
                continue
            if run.run_id not in seen_runs:
                seen_runs.add(run.run_id)
                listing.starts[run.id] += run.status is not WorkflowExecutionStatus.CONTINUED_AS_NEW
    return listing


async def _check(caller: CallingWorkflow, client: Client, listing: _Listing, workflow_id: str) -> None:
    every_run = listing.starts[workflow_id] > 1
    if await report_loss(replace(caller, saga_id=workflow_id), client, every_run=every_run):
        # A saga that waits for an approval or a reply that the database has lost would wait for ever.
        with suppress(RPCError):
            await client.get_workflow_handle(workflow_id).signal(ANSWERED_SIGNAL, RECHECK_ALL)


async def _answer_again_if_lost(caller: CallingWorkflow, client: Client, workflow_id: str) -> None:
    """Run a subtask's workflow again if the database has its request and not its answer.

    The subtask is a saga, so a second run repeats nothing, and answers with how the subtask stands now.
    """
    request_id = workflow_id.split(":")[1]
    if not await run_transaction(caller.database, partial(inbox.is_unanswered, request_id=request_id)):
        return
    async for event in client.get_workflow_handle(workflow_id).fetch_history_events(page_size=1):
        started = event.workflow_execution_started_event_attributes
        converter = client.data_converter.with_context(WorkflowSerializationContext(client.namespace, workflow_id))
        [order] = await converter.decode(started.input.payloads, [RawValue])
        with suppress(WorkflowAlreadyStartedError):
            await client.start_workflow(SUBTASK_WORKFLOW, order, id=workflow_id, task_queue=started.task_queue.name)
        return
