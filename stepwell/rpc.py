"""What the errors of Temporal's server mean."""

from temporalio.service import RPCError, RPCStatusCode


def is_gone(error: RPCError) -> bool:
    """The workflow, and not its whole namespace."""
    details = [detail.type_url for detail in error.grpc_status.details]
    return error.status is RPCStatusCode.NOT_FOUND and not any("NamespaceNotFound" in url for url in details)
