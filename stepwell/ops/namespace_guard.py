"""Check the namespace again while a worker or a relay runs.

Its address may come to lead to another cluster, and the SDK reconnects without a word. The tables may be moved, too.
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
from stepwell.execution.transactions import attempt
from stepwell.ops.namespace import WrongNamespace, namespace_of, require_namespace, require_same
from stepwell.store import namespace as stored
from stepwell.store.errors import describe
from stepwell.store.namespace import Namespace

# So a busy worker asks Temporal ten times a second, and not once for each workflow.
_ANSWER_LASTS_SECONDS = 0.1
_BINDING_LASTS_SECONDS = 5.0
_REREAD_TIMEOUT = timedelta(seconds=1)

logger = logging.getLogger("stepwell")


@dataclass
class _Checks:
    """What was last found out for one client."""

    accepted: Namespace | None = None
    read_at: float = -float("inf")
    described: Namespace | None = None
    described_at: float = -float("inf")
    describing: asyncio.Lock = field(default_factory=asyncio.Lock)
    run_ids: set[str] = field(default_factory=set)
    """Runs that came from the accepted namespace. A run never changes its namespace."""


class NamespaceGuard:
    """As `require_namespace`, and cheap enough for each step and each event."""

    def __init__(self, runtime: WorkerRuntime) -> None:
        self._runtime = runtime
        self._checks = WeakKeyDictionary[Client, _Checks]()

    def accept(self, client: Client, namespace: Namespace) -> None:
        """Note that `require_namespace` has just passed."""
        checks = self._checks_of(client)
        checks.accepted, checks.read_at = namespace, time.monotonic()
        checks.run_ids.clear()

    async def require(self, client: Client, run_id: str | None = None) -> None:
        """Raise `WrongNamespace` unless the client still reaches the namespace that the tables still serve."""
        checks = self._checks_of(client)
        if checks.accepted and time.monotonic() - checks.read_at > _BINDING_LASTS_SECONDS:
            await self._read_again(checks, checks.accepted)
        if checks.accepted and run_id in checks.run_ids:
            return
        if await _describe(checks, client) != checks.accepted:
            self.accept(client, await require_namespace(partial(attempt, self._runtime.database), client))
        if run_id:
            checks.run_ids.add(run_id)

    def interceptor(self, activities: Collection[Callable[..., Any]]) -> worker.Interceptor:
        """It fails these activities while the namespace is wrong. Temporal shows why, and retries them."""
        return _Interceptor(self, self._runtime, set(activities))

    def _checks_of(self, client: Client) -> _Checks:
        if client not in self._checks:
            self._checks[client] = _Checks()
        return self._checks[client]

    async def _read_again(self, checks: _Checks, accepted: Namespace) -> None:
        checks.read_at = time.monotonic()
        checks.run_ids.clear()
        # An outage is for the work itself to meet. A buffered checkpoint, for one, does not wait for the database.
        with suppress(Exception):
            bound = await attempt(self._runtime.database, stored.read, timeout=_REREAD_TIMEOUT)
            try:
                require_same(bound, accepted)
            except WrongNamespace:
                checks.accepted = None


async def _describe(checks: _Checks, client: Client) -> Namespace:
    oldest = time.monotonic() - _ANSWER_LASTS_SECONDS
    async with checks.describing:
        if checks.described is None or checks.described_at < oldest:
            asked_at = time.monotonic()
            checks.described = await namespace_of(client)
            checks.described_at = asked_at
        return checks.described


@dataclass
class _Interceptor(worker.Interceptor):
    guard: NamespaceGuard
    runtime: WorkerRuntime
    activities: set[Callable[..., Any]]

    def intercept_activity(self, next: worker.ActivityInboundInterceptor) -> worker.ActivityInboundInterceptor:
        return _Inbound(next, self)


class _Inbound(worker.ActivityInboundInterceptor):
    def __init__(self, next: worker.ActivityInboundInterceptor, owner: _Interceptor) -> None:
        super().__init__(next)
        self._owner = owner

    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        info, owner = activity.info(), self._owner
        # On a worker that was never admitted, the activity itself refuses.
        if _is_among(input.fn, owner.activities) and info.namespace in owner.runtime.admitted_namespaces:
            try:
                await owner.guard.require(activity.client(), info.workflow_run_id)
            except WrongNamespace as error:
                logger.error("%s", error)
                raise ApplicationError(str(error), type="WrongNamespace") from None
            except Exception as error:
                cause = error.message if isinstance(error, RPCError) else describe(error)
                raise ApplicationError(f"The namespace cannot be checked: {cause[:500]}", type="Outage") from None
        return await super().execute_activity(input)


def _is_among(function: Callable[..., Any], ours: set[Callable[..., Any]]) -> bool:
    # A user's activity may be a callable object that cannot be hashed.
    return isinstance(function, FunctionType) and function in ours
