"""What Temporal's server says of a workflow."""

from temporalio.client import Client, WorkflowExecutionStatus
from temporalio.service import RPCError, RPCStatusCode


def is_gone(error: RPCError) -> bool:
    """The workflow, and not its whole namespace."""
    details = [detail.type_url for detail in error.grpc_status.details]
    return error.status is RPCStatusCode.NOT_FOUND and not any("NamespaceNotFound" in url for url in details)


async def workflow_status(client: Client, workflow_id: str) -> str:
    """Of its latest run, in lower case, or `gone`."""
    try:
        status = (await client.get_workflow_handle(workflow_id).describe()).status
    except RPCError as error:
        if is_gone(error):
            return "gone"
        raise
    return "running" if status in (None, WorkflowExecutionStatus.CONTINUED_AS_NEW) else status.name.lower()
