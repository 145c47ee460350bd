"""What an activity works with: its worker's shared objects, and the workflow that called it."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from sqlalchemy import Connection

from stepwell.definitions.registry import Registry
from stepwell.definitions.resources import likely_mistakes
from stepwell.execution.receipts import KnownCommits
from stepwell.execution.sessions import Sessions
from stepwell.execution.shared_resources import is_managed, use_resource
from stepwell.protocol.keys import OUTERMOST, scope_in
from stepwell.store.committing import Claim
from stepwell.store.database import Database
from stepwell.timing.polling import poll

Result = TypeVar("Result")

# As many as Temporal's worker runs activities by default.
_EFFECT_THREADS = 100
# Temporal gives a plugin 60 seconds to clean up, and closing needs some of them.
_WORK_TIMEOUT_SECONDS = 30

logger = logging.getLogger("stepwell")


class FaultPoints:
    """The moments at which the crash test injects a fault. It overrides these methods, which otherwise do nothing."""

    delays_saves = True
    """Whether a graph's saves wait to share a commit. If they do not, a kill can come between them."""

    def before_step(self, saga_id: str, key: str) -> None:
        """Called before a step, and before the saga completes, so that `Refused` from here can force any undo."""

    def before_commit(self, saga_id: str, key: str) -> None:
        """Called when a transaction's work is done and nothing
        is stored yet.
        """

    def after_commit(self, saga_id: str, key: str) -> None:
        """Called when a transaction has committed and Temporal
        does not know yet.
        """

    def before_call(self, saga_id: str, key: str) -> None:
        """Called when an effect's attempt is on record and has
        not been sent.
        """

    def after_call(self, saga_id: str, key: str) -> None:
        """Called when an effect's call has returned and only this process knows the outcome."""


@dataclass
class WorkerRuntime:
    """The objects that all activities of one worker share."""

    database: Database
    registry: Registry
    sessions: Sessions = field(default_factory=Sessions)
    fault_points: FaultPoints = field(default_factory=FaultPoints)
    admitted_namespaces: set[str] = field(default_factory=set)
    effect_threads: Executor = field(default_factory=lambda: ThreadPoolExecutor(_EFFECT_THREADS, "stepwell-effect"))
    resource_users: int = 0
    """How many workers and relays are inside `open_resources`."""
    _background: set[asyncio.Task[Any]] = field(default_factory=set)

    def in_background(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """Start a task that goes on even if the activity that started it is cancelled."""
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task

    @asynccontextmanager
    async def open_resources(self) -> AsyncIterator[None]:
        """Open the resources in order for the length of a block, and close them in reverse. Blocks may overlap.

        Raises:
            SetupError: A resource could not be opened. Those before it have been closed.
        """
        registry = self.registry
        async with AsyncExitStack() as stack:
            opened = []
            for given in registry.given_resources:
                # What the first block found to be its owner's stays so for as long as any block is open.
                is_owners = self.resource_users > 0 and not is_managed(given)
                opened.append(given if is_owners else await stack.enter_async_context(use_resource(given)))
            registry.resources = tuple(opened)
            if not self.resource_users:
                for mistake in likely_mistakes(opened):
                    logger.warning("%s", mistake)
            self.resource_users += 1
            try:
                yield
            finally:
                self.resource_users -= 1
                if any(map(is_managed, registry.given_resources)):
                    await self._wait_for_work()

    async def _wait_for_work(self) -> None:
        """Wait for the effects and the threads that have outlived their activities, unless another worker goes on."""

        def may_leave() -> bool:
            return self.resource_users > 0 or not (self._background or self.registry.has_running_transactions())

        if not await poll(may_leave, every=0.02, within=_WORK_TIMEOUT_SECONDS):
            logger.warning("Closing the resources, although a call still runs after %d s.", _WORK_TIMEOUT_SECONDS)


@dataclass(frozen=True)
class SharedCommit:
    """Rows that go into each commit of a call, besides the call's own. Writing them again is harmless."""

    add_to: Callable[[Connection], None]
    on_committed: Callable[[], None]


@dataclass(frozen=True)
class CallingWorkflow:
    """The workflow run for which an activity commits. An operator's command makes one for the saga that it changes."""

    runtime: WorkerRuntime
    saga_id: str
    workflow_type: str
    run_id: str
    known: KnownCommits | None = None
    """Only for a call of the saga's own workflow, and not for an operator's."""
    scope: str = OUTERMOST
    """The scope in which the workflow makes its call."""
    shared: SharedCommit | None = None
    """Set for the calls that a graph makes."""

    @property
    def database(self) -> Database:
        return self.runtime.database

    def claim(self, key: str) -> Claim:
        """Return this workflow's claim on a journal key."""
        scopes = [scope for scope in (scope_in(key), self.scope) if scope]
        known = self.known.checkpoints if self.known else ()
        return Claim(self.saga_id, self.workflow_type, key, known, scopes)
