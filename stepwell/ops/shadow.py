"""Find workflows whose last checkpoint disagrees with their outcome in Temporal."""

from datetime import timedelta
from functools import partial
from typing import Any

from temporalio.client import Client

from stepwell.execution.transactions import run_transaction
from stepwell.execution.workflow_status import workflow_status
from stepwell.ops.audit import Audit
from stepwell.protocol.values import Json
from stepwell.store import queries
from stepwell.store.database import Database

_FAILURE_STATUSES = ("failed", "cancelled", "canceled", "terminated", "timed_out", "undone")


async def compare(database: Database, client: Client, count: int, quiet_for: timedelta) -> list[Audit]:
    """Compare a sample of workflows with their checkpoints. The findings never quote a stored value.

    The sample is up to `count` workflows from the database, and as many again from Temporal for each mirrored type.
    """
    sample = await run_transaction(database, partial(queries.sample, count=count, quiet_for=quiet_for))
    problems = {}
    for saga_id, _, status, state in sample:
        if (outcome := await workflow_status(client, saga_id)) not in ("gone", "running"):
            result = await client.get_workflow_handle(saga_id).result() if outcome == "completed" else None
            problems[saga_id] = _disagreement(status, state, outcome, result)
    for workflow_type in sorted({type_name for _, type_name, status, _ in sample if status == "mirrored"}):
        since = await run_transaction(database, partial(queries.first_seen, workflow_type=workflow_type))
        name = workflow_type.replace("\\", "\\\\").replace("'", "\\'")
        query = f"WorkflowType = '{name}' AND ExecutionStatus = 'Completed' AND StartTime > '{since.isoformat()}'"
        async for execution in client.list_workflows(query, limit=count):
            if not await run_transaction(database, partial(queries.summary, saga_id=execution.id)):
                problems[execution.id] = "its workflow completed, and it has no checkpoint"
    return [Audit(saga_id, problem) for saga_id, problem in problems.items()]


def _disagreement(status: str, state: dict[str, Json], outcome: str, result: Any) -> str | None:
    if status in ("running", "undoing") or (status == "completed" and outcome != "completed"):
        return f"its workflow ended as {outcome}, and its saga is {status}"
    checkpoint_status = str(state.get("status")).lower()
    if outcome != "completed":
        is_recorded = status != "mirrored" or checkpoint_status in _FAILURE_STATUSES
        return None if is_recorded else f"its workflow ended as {outcome}, and its last checkpoint does not say so"
    fields = result if isinstance(result, dict) else {}
    shared = sorted(fields.keys() & state.keys())
    if differing := [name for name in shared if fields[name] != state[name]]:
        return f"its workflow's result and its last checkpoint differ in: {', '.join(differing)}"
    if (
        status == "mirrored"
        and "status" in state
        and "status" not in shared
        and checkpoint_status not in ("completed", result)
    ):
        return "its workflow completed, and its last checkpoint does not say so"
    return None
