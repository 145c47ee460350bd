"""What an activity works with: its worker's shared objects, and the workflow that called it."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stepwell.definitions.registry import Registry
from stepwell.execution.receipts import KnownCommits
from stepwell.execution.sessions import Sessions
from stepwell.store.committing import Claim
from stepwell.store.database import Database

Result = TypeVar("Result")

# As many as Temporal's worker runs activities by default.
_EFFECT_THREADS = 100


class FaultPoints:
    """The moments at which the crash test strikes. It overrides these; a production worker has no way to."""

    def before_step(self, saga_id: str, key: str) -> None:
        """May raise `Refused`. Completing the saga counts as a last step, so that the last undo can be forced."""

    def before_commit(self, saga_id: str, key: str) -> None: ...

    def after_commit(self, saga_id: str, key: str) -> None: ...

    def before_call(self, saga_id: str, key: str) -> None: ...

    def after_call(self, saga_id: str, key: str) -> None:
        """An effect's call has come back, and nothing but this process knows how."""


@dataclass
class WorkerRuntime:
    """What one worker's activities share."""

    database: Database
    registry: Registry
    sessions: Sessions = field(default_factory=Sessions)
    fault_points: FaultPoints = field(default_factory=FaultPoints)
    admitted_namespaces: set[str] = field(default_factory=set)
    effect_threads: Executor = field(default_factory=lambda: ThreadPoolExecutor(_EFFECT_THREADS, "stepwell-effect"))
    _background: set[asyncio.Task[Any]] = field(default_factory=set)

    def in_background(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """For work that outlives a cancelled activity."""
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task


@dataclass(frozen=True)
class CallingWorkflow:
    """The workflow run on whose behalf something is committed."""

    runtime: WorkerRuntime
    saga_id: str
    workflow_type: str
    run_id: str
    known: KnownCommits | None = None
    """Only for a call of the saga's own workflow, and not for an operator's."""

    @property
    def database(self) -> Database:
        return self.runtime.database

    def claim(self, key: str) -> Claim:
        return Claim(self.saga_id, self.workflow_type, key, self.known.checkpoints if self.known else ())
