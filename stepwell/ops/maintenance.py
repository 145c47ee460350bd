"""The activities of the sweep and of pruning."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

from temporalio import activity

from stepwell.ops import plans, retention
from stepwell.ops.plans import PruneRequest, SweepRequest
from stepwell.ops.stranded import needing_attention
from stepwell.protocol import Reply, SagaRef
from stepwell.steps.activities import define_activity
from stepwell.steps.attempts import ask_for_attention, attempt
from stepwell.steps.commit import STRANDED, Caller, Runtime
from stepwell.store import reading

_MOST_LISTED = 200


def activities(runtime: Runtime) -> list[Callable[..., Any]]:
    return [
        define_activity(runtime, plans.SWEEP, SweepRequest, _sweep),
        define_activity(runtime, plans.PRUNE, PruneRequest, _prune),
    ]


async def _sweep(caller: Caller, request: SweepRequest) -> Reply:
    found = await needing_attention(caller.database, activity.client())
    recoverable: list[tuple[str, str]] = []
    # Whatever else needs attention had its event when it was marked.
    for saga in (saga for saga in found if STRANDED in saga.attention):
        origin = await attempt(caller.database, partial(reading.origin, saga_id=saga.id))
        assert origin
        on_behalf = replace(caller, saga_id=saga.id, workflow_type=saga.workflow_type)
        ref, problem = SagaRef(state=origin.state_model), saga.attention[STRANDED]
        await attempt(
            caller.database, partial(ask_for_attention, caller=on_behalf, saga=ref, key=STRANDED, problem=problem)
        )
        if request.recover and origin.task_queue and not origin.was_recovered:
            recoverable.append((saga.id, origin.task_queue))
    return Reply({"found": len(found), "recoverable": recoverable[:_MOST_LISTED]})


async def _prune(caller: Caller, request: PruneRequest) -> Reply:
    return Reply(await retention.prune(caller.database, timedelta(seconds=request.keep_seconds)))
