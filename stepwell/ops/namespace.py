"""Check that a client is in the Temporal namespace that the tables serve.

Seen from any other, even one of the same name, every open saga looks stranded.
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

Run = Callable[[Callable[[Connection], Any]], Awaitable[Any]]
"""Runs a function of a connection, with whatever retries the caller wants."""

_RPC_TIMEOUT = timedelta(seconds=10)
_SAGAS_LOOKED_FOR = 25
_CLOCK_SKEW = timedelta(minutes=5)
_HOW_TO_MOVE = "If the move is deliberate, run `stepwell move-namespace`."


class WrongNamespace(SetupError):
    """The tables serve another namespace than the client's."""


async def namespace_of(client: Client) -> Namespace:
    """The id is the namespace's and not the cluster's, so a replicated namespace keeps it when it fails over."""
    request = DescribeNamespaceRequest(namespace=client.namespace)
    try:
        described = await client.workflow_service.describe_namespace(request, retry=True, timeout=_RPC_TIMEOUT)
    except RPCError as error:
        if error.status in (RPCStatusCode.PERMISSION_DENIED, RPCStatusCode.UNIMPLEMENTED):
            return Namespace(client.namespace)
        raise
    return Namespace(client.namespace, described.namespace_info.id or None)


async def require_namespace(run: Run, client: Client, *, bind: bool = False) -> Namespace:
    """Return the client's namespace, or raise `WrongNamespace`. With `bind`, tables that serve none yet take it."""
    ours = await namespace_of(client)
    bound: Namespace | None = await run(stored.read)
    require_same(bound, ours)
    if bound and ours.id and not bound.id:
        await _require_workflows(client, await run(partial(stored.recent_sagas, count=_SAGAS_LOOKED_FOR)))
    if bind:
        require_same(await run(partial(stored.bind, namespace=ours)), ours)
    return ours


def require_same(bound: Namespace | None, ours: Namespace) -> None:
    """Where either id is not known, the names alone are compared."""
    if bound and bound.name != ours.name:
        raise WrongNamespace(
            f"This database serves the Temporal namespace {bound.name!r}, and this client is in {ours.name!r}. "
            f"Their workflow ids could collide, so give each namespace its own database. {_HOW_TO_MOVE}"
        )
    if bound and bound.id and ours.id and bound.id != ours.id:
        raise WrongNamespace(
            f"This database serves the Temporal namespace {bound}, and this client is in another of that name "
            f"(id {ours.id}): on another cluster, or made anew. Check Temporal's address. {_HOW_TO_MOVE}"
        )


async def _require_workflows(client: Client, sagas: list[RecentSaga]) -> None:
    """For tables that know only a name. Whoever comes first may be on the wrong cluster, so it must show a workflow."""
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
