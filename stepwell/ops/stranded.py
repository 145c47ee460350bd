"""Sagas that need a person: those that the database has marked, and those whose workflow ended before they did."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepwell.execution.commit import STRANDED
from stepwell.execution.workflow_status import NOT_CLOSED, quoted, workflow_status
from stepwell.ops.background import Background, background_of
from stepwell.protocol.keys import is_request
from stepwell.protocol.names import subtask_workflow_id
from stepwell.store import queries
from stepwell.store.database import Database
from stepwell.store.queries import Position, SagaSummary

_PAGE = 250
_AT_ONCE = 8
_WORTH_LISTING = 200
_ENDINGS = {"gone": "is gone from Temporal", "terminated": "was terminated", "canceled": "was cancelled"}


async def needing_attention(database: Database, client: Client) -> list[SagaSummary]:
    """Newest first. It writes nothing."""
    async with background_of(database) as background:
        found, after = await find_page(background, client, None)
        while after:
            more, after = await find_page(background, client, after)
            found += more
    return found


async def find_page(
    background: Background, client: Client, after: Position | None
) -> tuple[list[SagaSummary], Position | None]:
    """Those that need attention among one page of unfinished sagas, and where the next page begins, if there is one."""
    page = await background.run(partial(queries.unfinished_page, after=after, limit=_PAGE))
    read = partial(queries.unfinished, saga_ids=[saga_id for _, saga_id in page])
    open_ids = [one for saga, is_open in await background.run(read) if is_open for one in (saga.id, *_subtasks(saga))]
    ended = await _ended(client, open_ids)
    # Read again, or a saga that ended just now along with its workflow would be taken for stranded.
    found = []
    for saga, is_open in await background.run(read):
        marks = {key: problem for key, problem in saga.attention.items() if key != STRANDED}
        if is_open and saga.id in ended:
            ending = _ENDINGS.get(ended[saga.id], ended[saga.id].replace("_", " "))
            marks = {STRANDED: f"Its workflow {ending}, and the saga has not ended"} | saga.attention
        for answerer, name in _subtasks(saga).items():
            if ended.get(answerer) == "terminated" and is_open:
                marks[answerer] = f"The workflow that runs its subtask {name} was terminated"
        if marks:
            found.append(replace(saga, status="needs_attention", attention=marks))
    return found, page[-1] if len(page) == _PAGE else None


def _subtasks(saga: SagaSummary) -> dict[str, str]:
    """Those that it waits for, by the id of the workflow that is to answer."""
    waits = [
        (key, name) for key, name in saga.waiting_for.items() if is_request(key) and name.startswith(f"{saga.id}/")
    ]
    return {subtask_workflow_id(key.removeprefix("request:"), name): name for key, name in waits}


async def _ended(client: Client, workflow_ids: Sequence[str]) -> dict[str, str]:
    if len(workflow_ids) > _WORTH_LISTING:
        # Temporal's list lags by seconds, which only delays a find. It spares one call for each saga that waits.
        running = set[str]()
        for start in range(0, len(workflow_ids), _PAGE):
            running |= await _listed_as_running(client, workflow_ids[start : start + _PAGE])
        workflow_ids = [one for one in workflow_ids if one not in running]
    statuses: list[str] = []
    for start in range(0, len(workflow_ids), _AT_ONCE):
        statuses += await asyncio.gather(
            *(workflow_status(client, one) for one in workflow_ids[start : start + _AT_ONCE])
        )
    return {one: status for one, status in zip(workflow_ids, statuses, strict=True) if status != "running"}


async def _listed_as_running(client: Client, workflow_ids: Sequence[str]) -> set[str]:
    """If Temporal refuses the query it gives none, and the caller asks about each."""
    query = f"{NOT_CLOSED} AND WorkflowId IN ({', '.join(map(quoted, workflow_ids))})"
    try:
        return {one.id async for one in client.list_workflows(query)}
    except RPCError as error:
        if error.status is not RPCStatusCode.INVALID_ARGUMENT:
            raise
        return set()
