"""Sagas that need a person: those that the database has marked, and those whose workflow ended before they did."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from temporalio.client import Client

from stepwell.protocol import is_request, subtask_workflow_id
from stepwell.rpc import workflow_status
from stepwell.steps.attempts import attempt
from stepwell.steps.commit import STRANDED
from stepwell.store import reading
from stepwell.store.database import Database
from stepwell.store.reading import SagaSummary

_AT_ONCE = 16
_WORTH_LISTING = 200
_ENDINGS = {"gone": "is gone from Temporal", "terminated": "was terminated", "canceled": "was cancelled"}


async def needing_attention(database: Database, client: Client) -> list[SagaSummary]:
    """Newest first. It writes nothing."""
    before = await attempt(database, reading.unfinished)
    open_ids = [one for saga, is_open in before if is_open for one in (saga.id, *_subtasks(saga))]
    ended = await _ended(client, open_ids)
    # Read again, or a saga that ended just now along with its workflow would be taken for stranded.
    found = []
    for saga, is_open in await attempt(database, reading.unfinished):
        marks = {key: problem for key, problem in saga.attention.items() if key != STRANDED}
        if is_open and saga.id in ended:
            ending = _ENDINGS.get(ended[saga.id], ended[saga.id].replace("_", " "))
            marks = {STRANDED: f"Its workflow {ending}, and the saga has not ended"} | saga.attention
        for answerer, name in _subtasks(saga).items():
            if ended.get(answerer) == "terminated" and is_open:
                marks[answerer] = f"The workflow that runs its subtask {name} was terminated"
        if marks:
            found.append(replace(saga, status="needs_attention", attention=marks))
    return found


def _subtasks(saga: SagaSummary) -> dict[str, str]:
    """Those that it waits for, by the id of the workflow that is to answer."""
    waits = [
        (key, name) for key, name in saga.waiting_for.items() if is_request(key) and name.startswith(f"{saga.id}/")
    ]
    return {subtask_workflow_id(key.removeprefix("request:"), name): name for key, name in waits}


async def _ended(client: Client, workflow_ids: Sequence[str]) -> dict[str, str]:
    if len(workflow_ids) > _WORTH_LISTING:
        # Temporal's list lags by seconds, which only delays a find. It spares one call for each saga that waits.
        running = {one.id async for one in client.list_workflows("ExecutionStatus = 'Running'")}
        workflow_ids = [one for one in workflow_ids if one not in running]
    slots = asyncio.Semaphore(_AT_ONCE)

    async def status_of(workflow_id: str) -> str:
        async with slots:
            return await workflow_status(client, workflow_id)

    statuses = await asyncio.gather(*map(status_of, workflow_ids))
    return {one: status for one, status in zip(workflow_ids, statuses, strict=True) if status != "running"}
