"""Find the sagas that need attention: those marked in the database, and those whose workflow ended before they did."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepwell.execution.commit import WORKFLOW_ENDED
from stepwell.execution.workflow_status import NOT_CLOSED, quoted, workflow_status
from stepwell.ops.maintenance_pool import MaintenancePool, maintenance_pool
from stepwell.protocol.keys import is_request
from stepwell.protocol.names import subtask_workflow_id
from stepwell.store import queries
from stepwell.store.database import Database
from stepwell.store.queries import PageCursor, SagaSummary

_PAGE_SIZE = 250
_CONCURRENT_LOOKUPS = 8
_LIST_QUERY_THRESHOLD = 200
_ENDINGS = {"gone": "is gone from Temporal", "terminated": "was terminated", "canceled": "was cancelled"}


async def needing_attention(database: Database, client: Client) -> list[SagaSummary]:
    """Return the sagas that need attention, newest first, without writing anything."""
    async with maintenance_pool(database) as pool:
        found, after = await find_page(pool, client, None)
        while after:
            more, after = await find_page(pool, client, after)
            found += more
    return found


async def find_page(
    pool: MaintenancePool, client: Client, after: PageCursor | None
) -> tuple[list[SagaSummary], PageCursor | None]:
    """Return the sagas that need attention in one page of unfinished sagas, and the next page's position, if any."""
    page = await pool.run(partial(queries.unfinished_page, after=after, limit=_PAGE_SIZE))
    read = partial(queries.unfinished, saga_ids=[saga_id for _, saga_id in page])
    open_ids = [
        workflow_id
        for saga, is_open in await pool.run(read)
        if is_open
        for workflow_id in (saga.id, *_awaited_subtasks(saga))
    ]
    ended = await _ended_workflows(client, open_ids)
    # Read again, or a saga that ended just now along with its workflow would be taken for stranded.
    found = []
    for saga, is_open in await pool.run(read):
        problems = {key: problem for key, problem in saga.attention.items() if key != WORKFLOW_ENDED}
        if is_open and saga.id in ended:
            ending = _ENDINGS.get(ended[saga.id], ended[saga.id].replace("_", " "))
            problems = {WORKFLOW_ENDED: f"Its workflow {ending}, and the saga has not ended"} | saga.attention
        for subtask_workflow, name in _awaited_subtasks(saga).items():
            if ended.get(subtask_workflow) == "terminated" and is_open:
                problems[subtask_workflow] = f"The workflow that runs its subtask {name} was terminated"
        if problems:
            found.append(replace(saga, status="needs_attention", attention=problems))
    return found, page[-1] if len(page) == _PAGE_SIZE else None


def _awaited_subtasks(saga: SagaSummary) -> dict[str, str]:
    """Return the names of the subtasks that the saga waits for, by the id of the workflow that runs each."""
    waits = [
        (key, name) for key, name in saga.waiting_for.items() if is_request(key) and name.startswith(f"{saga.id}/")
    ]
    return {subtask_workflow_id(key.removeprefix("request:"), name): name for key, name in waits}


async def _ended_workflows(client: Client, workflow_ids: Sequence[str]) -> dict[str, str]:
    """Return the status of each of these workflows that is not running."""
    if len(workflow_ids) > _LIST_QUERY_THRESHOLD:
        # One list query saves a call for each waiting saga. The list lags by seconds, which only delays detection.
        running = set[str]()
        for start in range(0, len(workflow_ids), _PAGE_SIZE):
            running |= await _listed_as_running(client, workflow_ids[start : start + _PAGE_SIZE])
        workflow_ids = [workflow_id for workflow_id in workflow_ids if workflow_id not in running]
    statuses: list[str] = []
    for start in range(0, len(workflow_ids), _CONCURRENT_LOOKUPS):
        statuses += await asyncio.gather(
            *(workflow_status(client, workflow_id) for workflow_id in workflow_ids[start : start + _CONCURRENT_LOOKUPS])
        )
    return {
        workflow_id: status for workflow_id, status in zip(workflow_ids, statuses, strict=True) if status != "running"
    }


async def _listed_as_running(client: Client, workflow_ids: Sequence[str]) -> set[str]:
    """Return the ids that Temporal lists as running, or none if it rejects the query. The caller checks the rest."""
    query = f"{NOT_CLOSED} AND WorkflowId IN ({', '.join(map(quoted, workflow_ids))})"
    try:
        return {execution.id async for execution in client.list_workflows(query)}
    except RPCError as error:
        if error.status is not RPCStatusCode.INVALID_ARGUMENT:
            raise
        return set()
