"""One commit of one saga. Steps, undos, approvals and checkpoints all go through it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from sqlalchemy import Connection

from stepwell.definitions import DEFAULT_TIMEOUT
from stepwell.protocol import Cause, SagaRef
from stepwell.registry import Registry
from stepwell.steps import bridge
from stepwell.steps.changes import Change, Update
from stepwell.steps.state import apply_updates
from stepwell.store import journal
from stepwell.store.database import Database
from stepwell.store.journal import Entry
from stepwell.store.outbox import OutboxRow


class FaultPoints:
    """The moments at which the crash test strikes. It overrides these; a production worker has no way to."""

    def before_step(self, saga_id: str, key: str) -> None:
        """May raise `Refused`. Completing the saga counts as a last step, so that the last undo can be forced."""

    def before_commit(self, saga_id: str, key: str) -> None: ...

    def after_commit(self, saga_id: str, key: str) -> None: ...


@dataclass
class Runtime:
    """What one worker's activities share."""

    database: Database
    registry: Registry
    fault_points: FaultPoints = field(default_factory=FaultPoints)
    admitted_namespaces: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Caller:
    """The workflow run on whose behalf something is committed."""

    runtime: Runtime
    saga_id: str
    workflow_type: str
    run_id: str

    @property
    def database(self) -> Database:
        return self.runtime.database


class Commit:
    """Holds the saga's lock and its claim on one key. Nothing lasts unless `finish` is reached."""

    def __init__(
        self, connection: Connection, caller: Caller, saga: SagaRef, key: str, patience: timedelta = DEFAULT_TIMEOUT
    ) -> None:
        self.connection = connection
        self.key = key
        self._runtime = caller.runtime
        self._saga = saga
        self.head, self.recorded = journal.claim(connection, caller.saga_id, caller.workflow_type, key, patience)
        if saga.opening and self.head.status == "mirrored":
            self.head.input_digest, self.head.status = saga.opening, "running"

    def foreign(self) -> Cause | None:
        """Why the recorded saga is not the caller's to change, if it is not."""
        name = self.head.id
        if self.head.status == "mirrored":
            return Cause("stopped", "SagaLost", f"{name} has run steps that this database has no record of.")
        if self._saga.opening not in (None, self.head.input_digest):
            advice = f"Use a new workflow id, or see `stepwell show {name}`."
            return Cause("stopped", "InputMismatch", f"{name} was started before with different input. {advice}")
        return None

    def barrier(self) -> Cause | None:
        """Why the caller may not go forward here, if it may not. This is the fence."""
        if cause := self.foreign():
            return cause
        if self.head.status in ("undoing", "undone"):
            # Even for a step that committed: what has been undone, or is about to be, is never taken as done.
            return Cause("stopped", "SagaUndone", f"{self.head.id} is undone, or being undone, after {self.head.cause}")
        if self.head.status == "completed" and not self.recorded:
            return Cause("stopped", "SagaCompleted", f"{self.head.id} has completed, and did so without {self.key}.")
        return None

    def may_be_refused(self) -> None:
        if not self.head.no_return:
            self._runtime.fault_points.before_step(self.head.id, self.key)

    def mismatch(self, what: str) -> Cause:
        return Cause(
            "stopped",
            "ArgumentMismatch",
            f"{self.head.id} recorded {self.key} with {what}. Make values that vary, such as the time, inside "
            "the step, and give key= to calls whose order can vary.",
        )

    def finish(self, entry: Entry, changes: Sequence[Change] = ()) -> None:
        """Write the journal row, the events and the checkpoint, and commit."""
        head = self.head
        events = [change for change in changes if isinstance(change, OutboxRow)]
        updates = [change for change in changes if isinstance(change, Update)]
        state = head.state
        if updates or not state:
            state = apply_updates(self._runtime.registry.state(self._saga.state), state, updates)
        head.attention.pop(self.key, None)
        rows = bridge.advance(head, self.key, entry, state, events, self._saga.seed)
        journal.record(self.connection, head, self.key, entry, events, rows)
        self._runtime.fault_points.before_commit(head.id, self.key)
        self.connection.commit()
        self._runtime.fault_points.after_commit(head.id, self.key)
