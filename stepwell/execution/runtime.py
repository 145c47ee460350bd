"""What an activity works with: its worker's shared objects, and the workflow that called it."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stepwell.definitions.registry import Registry
from stepwell.execution.receipts import KnownCommits
from stepwell.execution.sessions import Sessions
from stepwell.protocol.keys import OUTERMOST, scope_in
from stepwell.store.committing import Claim
from stepwell.store.database import Database

Result = TypeVar("Result")

# As many as Temporal's worker runs activities by default.
_EFFECT_THREADS = 100


class FaultPoints:
    """The moments at which the crash test injects a fault. It overrides these methods, which otherwise do nothing."""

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
    _background: set[asyncio.Task[Any]] = field(default_factory=set)

    def in_background(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """Start a task that goes on even if the activity that started it is cancelled."""
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task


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

    @property
    def database(self) -> Database:
        return self.runtime.database

    def claim(self, key: str) -> Claim:
        """Return this workflow's claim on a journal key."""
        scopes = [scope for scope in (scope_in(key), self.scope) if scope]
        return Claim(self.saga_id, self.workflow_type, key, self.known.checkpoints if self.known else (), scopes)
