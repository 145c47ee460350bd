"""Check that a client is in the Temporal namespace that the tables serve.

From any other namespace, even one of the same name, every open saga looks stranded.
"""

from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import Connection
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from stepwell.errors import SetupError
from stepwell.execution.workflow_status import is_gone
from stepwell.store import namespace as stored
from stepwell.store.namespace import Namespace, RecentSaga

RunTransaction = Callable[[Callable[[Connection], Any]], Awaitable[Any]]
"""Runs a function in a transaction, with whatever retries the caller wants."""

_RPC_TIMEOUT = timedelta(seconds=10)
_SAGAS_TO_LOOK_UP = 25
_CLOCK_SKEW = timedelta(minutes=5)
_HOW_TO_MOVE = "If the move is deliberate, run `stepwell move-namespace`."


class WrongNamespace(SetupError):
    """The tables serve another namespace than the client's."""


async def namespace_of(client: Client) -> Namespace:
    """Return the client's namespace, with its id if the credentials may read it.

    The id belongs to the namespace and not to the cluster, so a replicated namespace keeps it when it fails over.
    """
    request = DescribeNamespaceRequest(namespace=client.namespace)
    try:
        described = await client.workflow_service.describe_namespace(request, retry=True, timeout=_RPC_TIMEOUT)
    except RPCError as error:
        if error.status in (RPCStatusCode.PERMISSION_DENIED, RPCStatusCode.UNIMPLEMENTED):
            return Namespace(client.namespace)
        raise
    return Namespace(client.namespace, described.namespace_info.id or None)


async def require_namespace(run: RunTransaction, client: Client, *, bind: bool = False) -> Namespace:
    """Return the client's namespace, or raise `WrongNamespace`. With `bind`, also bind unbound tables to it."""
    current = await namespace_of(client)
    bound: Namespace | None = await run(stored.read)
    require_same(bound, current)
    if bound and current.id and not bound.id:
        await _require_known_workflow(client, await run(partial(stored.recent_sagas, count=_SAGAS_TO_LOOK_UP)))
    if bind:
        require_same(await run(partial(stored.bind, namespace=current)), current)
    return current


def require_same(bound: Namespace | None, current: Namespace) -> None:
    """Raise `WrongNamespace` if the namespaces differ. If either id is unknown, only the names are compared."""
    if bound and bound.name != current.name:
        raise WrongNamespace(
            f"This database serves the Temporal namespace {bound.name!r}, and this client is in {current.name!r}. "
            f"Their workflow ids could collide, so give each namespace its own database. {_HOW_TO_MOVE}"
        )
    if bound and bound.id and current.id and bound.id != current.id:
        raise WrongNamespace(
            f"This database serves the Temporal namespace {bound}, and this client is in another of that name "
            f"(id {current.id}): on another cluster, or recreated. Check Temporal's address. {_HOW_TO_MOVE}"
        )


async def _require_known_workflow(client: Client, sagas: list[RecentSaga]) -> None:
    """Raise `WrongNamespace` if there are open sagas and the client finds the workflow of none of `sagas`.

    This is for tables that store only a namespace's name, because the first client to arrive may be on another cluster.
    """
    if not any(saga.is_open for saga in sagas):
        return
    for saga in sagas:
        if await _has_workflow_of(client, saga):
            return
    raise WrongNamespace(
        f"This database serves the Temporal namespace {client.namespace!r}, and this client may be in another of that "
        f"name: it has the workflow of none of the newest sagas, such as the open {sagas[0].id!r}. "
        f"Check Temporal's address. {_HOW_TO_MOVE}"
    )


async def _has_workflow_of(client: Client, saga: RecentSaga) -> bool:
    try:
        found = await client.get_workflow_handle(saga.id).describe(rpc_timeout=_RPC_TIMEOUT)
    except RPCError as error:
        if is_gone(error):
            return False
        raise
    # Another cluster may have used the same id at some other time.
    is_first_run = found.raw_info.first_run_id in ("", found.run_id)
    began_after = is_first_run and found.start_time > saga.updated_at + _CLOCK_SKEW
    ended_before = found.close_time is not None and found.close_time < saga.created_at - _CLOCK_SKEW
    return found.workflow_type == saga.workflow_type and not (began_after or ended_before)
