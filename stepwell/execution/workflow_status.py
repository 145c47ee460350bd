"""Ask Temporal's server about a workflow."""

from temporalio.api.enums.v1 import VersioningBehavior
from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.common import WorkerDeploymentVersion
from temporalio.service import RPCError, RPCStatusCode

# A run that continued as new has a successor, so the workflow has not ended.
_CLOSED = (
    WorkflowExecutionStatus.COMPLETED,
    WorkflowExecutionStatus.FAILED,
    WorkflowExecutionStatus.CANCELED,
    WorkflowExecutionStatus.TERMINATED,
    WorkflowExecutionStatus.TIMED_OUT,
)
# For Temporal's list. It names the closed statuses, since an older server knows no `Paused`.
NOT_CLOSED = " AND ".join(
    f"ExecutionStatus != '{status}'"
    for status in ("Completed", "Failed", "Canceled", "Terminated", "TimedOut", "ContinuedAsNew")
)


def is_gone(error: RPCError) -> bool:
    """Return whether the error says that the workflow does not exist, as opposed to its whole namespace."""
    details = [detail.type_url for detail in error.grpc_status.details]
    return error.status is RPCStatusCode.NOT_FOUND and not any("NamespaceNotFound" in url for url in details)


async def workflow_status(client: Client, workflow_id: str) -> str:
    """Return the status of the latest run in lower case, or `gone`. Any open run is `running`, a paused one too."""
    try:
        status = (await client.get_workflow_handle(workflow_id).describe()).status
    except RPCError as error:
        if is_gone(error):
            return "gone"
        raise
    return status.name.lower() if status and status in _CLOSED else "running"


async def pinned_version(client: Client, workflow_id: str) -> WorkerDeploymentVersion | None:
    """Return the worker version that the latest run is pinned to, or `None` if it is not pinned or is gone."""
    try:
        description = await client.get_workflow_handle(workflow_id).describe()
    except RPCError as error:
        if is_gone(error):
            return None
        raise
    info = description.raw_info.versioning_info
    if info.versioning_override.HasField("pinned"):
        version = info.versioning_override.pinned.version
    elif info.behavior == VersioningBehavior.VERSIONING_BEHAVIOR_PINNED and not info.versioning_override.auto_upgrade:
        version = info.deployment_version
    else:
        return None
    return WorkerDeploymentVersion(version.deployment_name, version.build_id)


def quoted(text: str) -> str:
    """Return `text` as a string literal for a query of Temporal's list of workflows."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"
