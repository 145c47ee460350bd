"""Start a recovery or a fork in Temporal, on the build that the saga is pinned to."""

from datetime import timedelta
from uuid import uuid4

from temporalio.client import Client
from temporalio.common import PinnedVersioningOverride
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell.errors import SetupError
from stepwell.execution.workflow_status import pinned_version
from stepwell.ops.messages import Recovery, RecoveryRequest, recovery_id
from stepwell.ops.workflows import RecoveryWorkflow
from stepwell.protocol.workflow_input import unpack_input
from stepwell.store.queries import Origin


async def run_recovery(client: Client, request: RecoveryRequest, task_queue: str, *, current_version: bool) -> Recovery:
    """Run the recovery workflow and return its result. With `current_version`, the saga's pinning is ignored."""
    saga_id = request.saga_id
    try:
        return await client.execute_workflow(
            RecoveryWorkflow.run,
            request,
            id=f"recovery-plan:{uuid4()}:{saga_id}" if request.dry_run else recovery_id(saga_id),
            task_queue=task_queue,
            execution_timeout=timedelta(hours=1) if request.dry_run else None,
            versioning_override=None if current_version else await _same_build_as(client, saga_id),
        )
    except WorkflowAlreadyStartedError:
        raise SetupError(f"A recovery of {saga_id} is under way, in the workflow {recovery_id(saga_id)}.") from None
    except RPCError as error:
        if error.status is not RPCStatusCode.FAILED_PRECONDITION:
            raise
        raise SetupError(f"Temporal refuses to recover {saga_id}: {error.message}. Try --current-version.") from None


async def start_fork(client: Client, parent: Origin, fork_id: str) -> None:
    """Start a fork's workflow with its parent's type, input and task queue."""
    assert parent.input is not None and parent.task_queue
    await client.start_workflow(
        parent.workflow_type,
        args=unpack_input(parent.input),
        id=fork_id,
        task_queue=parent.task_queue,
        versioning_override=await _same_build_as(client, parent.id),
    )


async def _same_build_as(client: Client, saga_id: str) -> PinnedVersioningOverride | None:
    version = await pinned_version(client, saga_id)
    return PinnedVersioningOverride(version) if version else None
