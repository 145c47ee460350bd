"""The activities that sweep for stranded sagas and prune finished ones."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import Connection
from temporalio import activity
from temporalio.common import PinnedVersioningOverride
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell.execution.activity_wrapper import define_activity
from stepwell.execution.attention import ask_for_attention
from stepwell.execution.commit import WORKFLOW_ENDED
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import logger
from stepwell.execution.workflow_status import pinned_version
from stepwell.ops import messages, retention, stranded
from stepwell.ops.batches import UNFINISHED, Progress, PruneBatch, SweepBatch
from stepwell.ops.maintenance_pool import maintenance_pool
from stepwell.protocol.messages import Reply, SagaRef
from stepwell.store import queries
from stepwell.store.queries import SagaSummary

# Any further stranded sagas wait for the next sweep.
_MAX_RECOVERIES_PER_SWEEP = 200
_PRUNED_IN_A_BATCH = 100
_BATCH_SECONDS = 2


def activities(runtime: WorkerRuntime) -> list[Callable[..., Any]]:
    """Return the sweep and prune activities, for a worker to register."""
    return [
        define_activity(runtime, messages.SWEEP, SweepBatch, _sweep),
        define_activity(runtime, messages.PRUNE, PruneBatch, _prune),
    ]


async def _sweep(caller: CallingWorkflow, request: SweepBatch) -> Reply:
    earlier = request.progress or Progress()
    after, count, recoverable = earlier.after, earlier.count, list(earlier.recoverable)
    async with maintenance_pool(caller.database) as pool:
        while True:
            found, after = await stranded.find_page(pool, activity.client(), after)
            count += len(found)
            # A saga that needs attention for any other reason emitted its event when it was marked.
            for saga in (saga for saga in found if WORKFLOW_ENDED in saga.attention):
                task_queue = await pool.run(partial(_mark_stranded, caller=caller, saga=saga))
                if request.recover and task_queue and len(recoverable) < _MAX_RECOVERIES_PER_SWEEP:
                    recoverable.append((saga.id, task_queue))
            if after is None:
                return Reply({"found": count, "recoverable": await _recover_pinned(recoverable)})
            if request.progress:
                return Reply({UNFINISHED: asdict(Progress(after, count, recoverable))})


async def _recover_pinned(recoverable: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Start the recovery of each pinned saga on its own build, and return the others for the workflow to start.

    A child workflow could not do this, since not every server honours a child's versioning override.
    """
    client, unpinned = activity.client(), []
    for saga_id, task_queue in recoverable:
        if not (version := await pinned_version(client, saga_id)):
            unpinned.append((saga_id, task_queue))
            continue
        try:
            await client.start_workflow(
                messages.RECOVERY_WORKFLOW,
                messages.automatic_recovery(saga_id),
                id=messages.recovery_id(saga_id),
                task_queue=task_queue,
                versioning_override=PinnedVersioningOverride(version),
            )
        except WorkflowAlreadyStartedError:
            continue
        except RPCError as error:
            if error.status is not RPCStatusCode.FAILED_PRECONDITION:
                raise
            logger.warning("%r is not recovered, since its build %s is gone.", saga_id, version.build_id)
    return unpinned


def _mark_stranded(connection: Connection, caller: CallingWorkflow, saga: SagaSummary) -> str | None:
    """Mark a saga as stranded. Return its task queue, unless it has already had a recovery."""
    origin = queries.origin(connection, saga.id)
    assert origin
    as_saga = replace(caller, saga_id=saga.id, workflow_type=saga.workflow_type)
    ask_for_attention(
        connection, as_saga, SagaRef(state=origin.state_model), WORKFLOW_ENDED, saga.attention[WORKFLOW_ENDED]
    )
    return None if origin.was_recovered else origin.task_queue


async def _prune(caller: CallingWorkflow, request: PruneBatch) -> Reply:
    earlier, keep = request.progress or Progress(), timedelta(seconds=request.keep_seconds)
    count, tried, deadline = earlier.count, 0, time.monotonic() + _BATCH_SECONDS
    _ = caller.database.vault.objects  # Raises if no object storage is configured.
    async with maintenance_pool(caller.database) as pool:
        position = earlier.after
        async for position, was_archived in retention.archive_each(pool, keep, earlier.after):
            count, tried = count + was_archived, tried + 1
            if request.progress and (tried == _PRUNED_IN_A_BATCH or time.monotonic() > deadline):
                return Reply({UNFINISHED: asdict(Progress(position, count))})
        async for _batch in retention.archive_scopes(pool, keep):
            if request.progress and time.monotonic() > deadline:
                return Reply({UNFINISHED: asdict(Progress(position, count))})
    return Reply(count)
