"""What Temporal has pending for a workflow: see whether a saga is at rest, and end what a dead worker had begun."""

from contextlib import suppress

from temporalio.api.enums.v1 import PendingActivityState
from temporalio.api.workflow.v1 import PendingActivityInfo
from temporalio.client import Client, WorkflowExecutionDescription
from temporalio.exceptions import ApplicationError
from temporalio.service import RPCError

# The rounds of graphs and agents, and approvals' commits. Temporal retries them without limit, even after a timeout.
_PREFIXES = ("graph:", "agent:", "approval:")


def is_at_rest(description: WorkflowExecutionDescription, blocked_runs: int = 0) -> bool:
    """Return whether a workflow has acted on all that it was sent, and no graph or agent of its own is running.

    Each of the `blocked_runs` waits for a thread, and has an activity pending for as long as it does.
    """
    has_task = description.raw_description.HasField("pending_workflow_task")
    return not has_task and len(_own_activities(description)) <= blocked_runs


def may_be_blocked(description: WorkflowExecutionDescription) -> bool:
    """Return whether a graph's activity is being retried, as that of a run which waits for its thread is."""
    return any(one.attempt > 1 for one in _own_activities(description))


async def fail_started_activities(client: Client, workflow_id: str) -> None:
    """Have Temporal retry at once what a dead worker was doing for graphs and agents, and not only after a timeout."""
    # The list lags behind, so it may lack even the trial's own workflow.
    listed = [execution.id async for execution in client.list_workflows("ExecutionStatus = 'Running'")]
    for one in {workflow_id, *listed}:
        for pending in _own_activities(await client.get_workflow_handle(one).describe()):
            if pending.state == PendingActivityState.PENDING_ACTIVITY_STATE_STARTED:
                handle = client.get_async_activity_handle(workflow_id=one, run_id=None, activity_id=pending.activity_id)
                with suppress(RPCError):  # It has just ended by itself.
                    await handle.fail(ApplicationError("The crash test killed the worker."))


def _own_activities(description: WorkflowExecutionDescription) -> list[PendingActivityInfo]:
    pending = description.raw_description.pending_activities
    return [one for one in pending if one.activity_type.name.startswith(_PREFIXES) and not one.maximum_attempts]
