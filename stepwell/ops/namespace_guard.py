"""Check the namespace again while a worker or a relay runs.

Temporal's address may start to resolve to another cluster, and the SDK then reconnects silently. The tables may
also be moved to another namespace.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

from temporalio import activity, worker
from temporalio.client import Client
from temporalio.exceptions import ApplicationError
from temporalio.service import RPCError

from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.execution.workflow_status import is_gone
from stepwell.ops.namespace import WrongNamespace, namespace_of, require_namespace, require_same
from stepwell.store import namespace as stored
from stepwell.store.errors import describe
from stepwell.store.namespace import Namespace

# With this cache a busy worker asks Temporal ten times a second, and not once for each workflow.
_DESCRIPTION_TTL_SECONDS = 0.1
_BINDING_TTL_SECONDS = 5.0
# A task that came from another cluster may wait this long in the worker before it runs.
_SUSPICION_SECONDS = 15 * 60
_REREAD_TIMEOUT = timedelta(seconds=1)

logger = logging.getLogger("stepwell")


@dataclass
class _ClientCache:
    """The cached results of the latest checks for one client."""

    accepted: Namespace | None = None
    read_at: float = -float("inf")
    described: Namespace | None = None
    described_at: float = -float("inf")
    wrong_at: float = -float("inf")
    """When the client last reached another namespace."""
    describe_lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    run_ids: set[str] = field(default_factory=set)
    """Runs that came from the accepted namespace. A run never changes its namespace."""


class NamespaceGuard:
    """Runs `require_namespace` behind a cache, so that it is cheap enough for every step and event."""

    def __init__(self, runtime: WorkerRuntime) -> None:
        self._runtime = runtime
        self._caches = WeakKeyDictionary[Client, _ClientCache]()

    def accept(self, client: Client, namespace: Namespace) -> None:
        """Record that `require_namespace` has just passed for this client."""
        cache = self._cache_for(client)
        cache.accepted, cache.read_at = namespace, time.monotonic()
        cache.run_ids.clear()

    async def require(self, client: Client, run_id: str | None = None, workflow_id: str = "") -> None:
        """Raise `WrongNamespace` unless the client still reaches the namespace that the tables still serve."""
        cache = self._cache_for(client)
        if cache.accepted and time.monotonic() - cache.read_at > _BINDING_TTL_SECONDS:
            await self._reread_binding(cache, cache.accepted)
        if cache.accepted and run_id in cache.run_ids:
            return
        if await _describe(cache, client) != cache.accepted:
            cache.wrong_at = time.monotonic()
            self.accept(client, await require_namespace(partial(run_transaction, self._runtime.database), client))
        if run_id:
            if time.monotonic() - cache.wrong_at < _SUSPICION_SECONDS:
                await _require_run(client, workflow_id, run_id)
            cache.run_ids.add(run_id)

    def interceptor(self, activities: Collection[Callable[..., Any]]) -> worker.Interceptor:
        """Return an interceptor that fails `activities` while the namespace is wrong. Temporal retries them."""
        return _Interceptor(self, self._runtime, set(activities))

    def _cache_for(self, client: Client) -> _ClientCache:
        if client not in self._caches:
            self._caches[client] = _ClientCache()
        return self._caches[client]

    async def _reread_binding(self, cache: _ClientCache, accepted: Namespace) -> None:
        cache.read_at = time.monotonic()
        cache.run_ids.clear()
        # An outage is left for the activity to handle, because some, such as a buffered checkpoint, can go on in one.
        with suppress(Exception):
            bound = await run_transaction(self._runtime.database, stored.read, timeout=_REREAD_TIMEOUT)
            try:
                require_same(bound, accepted)
            except WrongNamespace:
                cache.accepted = None


async def _require_run(client: Client, workflow_id: str, run_id: str) -> None:
    """Raise unless this namespace has the run. Its task may date from when the address led to another cluster."""
    try:
        await client.get_workflow_handle(workflow_id, run_id=run_id).describe()
    except RPCError as error:
        if is_gone(error):
            raise WrongNamespace(f"The run {run_id} is from another Temporal namespace of the same name.") from None
        raise


async def _describe(cache: _ClientCache, client: Client) -> Namespace:
    oldest = time.monotonic() - _DESCRIPTION_TTL_SECONDS
    async with cache.describe_lock:
        if cache.described is None or cache.described_at < oldest:
            requested_at = time.monotonic()
            cache.described = await namespace_of(client)
            cache.described_at = requested_at
        return cache.described


@dataclass
class _Interceptor(worker.Interceptor):
    """Adds the namespace check to a worker."""

    guard: NamespaceGuard
    runtime: WorkerRuntime
    activities: set[Callable[..., Any]]

    def intercept_activity(self, next: worker.ActivityInboundInterceptor) -> worker.ActivityInboundInterceptor:
        return _ActivityInterceptor(next, self)


class _ActivityInterceptor(worker.ActivityInboundInterceptor):
    """Checks the namespace before each of Stepwell's activities."""

    def __init__(self, next: worker.ActivityInboundInterceptor, owner: _Interceptor) -> None:
        super().__init__(next)
        self._owner = owner

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        info, owner = activity.info(), self._owner
        # On a worker that was never admitted, the activity itself refuses.
        if _is_among(input.fn, owner.activities) and info.namespace in owner.runtime.admitted_namespaces:
            try:
                await owner.guard.require(activity.client(), info.workflow_run_id, info.workflow_id or "")
            except WrongNamespace as error:
                logger.error("%s", error)
                raise ApplicationError(str(error), type="WrongNamespace") from None
            except Exception as error:
                cause = error.message if isinstance(error, RPCError) else describe(error)
                raise ApplicationError(f"The namespace cannot be checked: {cause[:500]}", type="Outage") from None
        return await super().execute_activity(input)


def _is_among(function: Callable[..., Any], activities: set[Callable[..., Any]]) -> bool:
    # A user's activity may be a callable object that cannot be hashed.
    return isinstance(function, FunctionType) and function in activities
