"""One commit of one saga. Steps, undos, approvals and checkpoints all go through it."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import UUID, uuid4, uuid5

from opentelemetry.trace import INVALID_SPAN, Span, StatusCode
from sqlalchemy import Connection

from stepwell.definitions import DEFAULT_TIMEOUT
from stepwell.errors import Refused, SagaLost, StepwellError
from stepwell.protocol import WAKING_SINK, Cause, SagaRef, lease_name_in, step_name_in
from stepwell.registry import Registry
from stepwell.steps import bridge
from stepwell.steps.changes import Change, Update
from stepwell.steps.receipts import KnownCommits
from stepwell.steps.sessions import Sessions
from stepwell.steps.state import apply_updates
from stepwell.steps.transaction import Scope
from stepwell.steps.user_code import call_in_transaction
from stepwell.store import committing, journal, leases
from stepwell.store.committing import Claim, Claimed
from stepwell.store.database import Database
from stepwell.store.journal import Entry
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters, spans
from stepwell.text import stepwell_command
from stepwell.values import Json, digest

if TYPE_CHECKING:
    from stepwell.steps.mirroring import MirrorWriter

Result = TypeVar("Result")

# As many as Temporal's worker runs activities by default.
_EFFECT_THREADS = 100
_RETAKEN_TTL = timedelta(minutes=1)

# The key of the mark on a saga whose workflow has ended before it did.
STRANDED = "workflow"
# The key of the mark on a saga that is ahead of its database. Its workflow commits nothing while that stands.
LOST = "lost"


logger = logging.getLogger("stepwell")


def retirement(saga_id: str, how: str) -> str:
    restore = stepwell_command("restore", saga_id)
    advice = f"or bring it back with `{restore}`" if how == "archived" else "since it cannot run again"
    return f"{saga_id} has finished, and has been {how}. Use a new workflow id, {advice}."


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
class Runtime:
    """What one worker's activities share."""

    database: Database
    registry: Registry
    sessions: Sessions = field(default_factory=Sessions)
    fault_points: FaultPoints = field(default_factory=FaultPoints)
    admitted_namespaces: set[str] = field(default_factory=set)
    effect_threads: Executor = field(default_factory=lambda: ThreadPoolExecutor(_EFFECT_THREADS, "stepwell-effect"))
    _background: set[asyncio.Task[Any]] = field(default_factory=set)

    @cached_property
    def mirrors(self) -> "MirrorWriter":
        from stepwell.steps.mirroring import MirrorWriter  # which stands on this module

        return MirrorWriter(self)

    def in_background(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        """For work that outlives a cancelled activity."""
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task


@dataclass(frozen=True)
class Caller:
    """The workflow run on whose behalf something is committed."""

    runtime: Runtime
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


class Commit:
    """Holds the saga's lock and its claim on one key. Nothing lasts unless `finish` is reached.

    `claimed` is for a claim that has been made already.
    """

    def __init__(
        self,
        connection: Connection,
        caller: Caller,
        saga: SagaRef,
        key: str,
        patience: timedelta = DEFAULT_TIMEOUT,
        *,
        claimed: Claimed | None = None,
    ) -> None:
        self.connection = connection
        self.key = key
        self._runtime = caller.runtime
        self._saga, self._workflow_type = saga, caller.workflow_type
        self._first_span: Span | None = None
        self.is_prepared = False
        self.head, self.recorded, self._began = (
            claimed or committing.claim(connection, [caller.claim(key)], patience)[0]
        )
        spans.SAGA_TRACE.set(self.head.trace)
        self._known = caller.known
        self._require_known_commits()
        if saga.opening and self.head.status == "mirrored":
            self.head.input_digest, self.head.status, self.head.position = saga.opening, "running", [0, 0]
            self.head.workflow_type = caller.workflow_type
        elif saga.opening and self.head.input_digest is None and not self.head.retired:
            self.head.input_digest = saga.opening
            journal.complete_start(connection, self.head.id, saga.state)

    def _require_known_commits(self) -> None:
        known, head = self._known, self.head
        if not known or head.retired:
            return
        if LOST in head.attention or set(head.missing) & set(known.checkpoints):
            raise SagaLost(head.id)
        known.observe(head)

    def event_id(self, place: int, content: Json) -> UUID:
        """The same if this key commits the same event again after a failover, so that consumers drop the repeat."""
        head = self.head
        if head.installation is None:
            return uuid4()
        return uuid5(UUID(head.installation), digest([head.id, self.key, place, content]))

    @cached_property
    def span(self) -> Span:
        """It is exported only if this commits, or if the user's code fails."""
        head, attributes = self.head, {spans.SAGA_ID: self.head.id}
        if head.trace is None:
            parent = self._saga.start.trace if self._saga.start else None
            if not (parent or spans.are_recorded()):
                return INVALID_SPAN
            self._first_span = spans.start(f"saga {self._workflow_type}", parent, attributes, self._began)
            head.trace = spans.traceparent(self._first_span)
        return spans.start(step_name_in(self.key), head.trace, attributes | {"stepwell.key": self.key}, self._began)

    def foreign(self) -> Cause | None:
        """Why the recorded saga is not the caller's to change, if it is not."""
        name = self.head.id
        if retired := self.head.retired:
            return Cause("stopped", f"Saga{retired.capitalize()}", retirement(name, retired))
        if self.head.status == "mirrored":
            return Cause("stopped", "SagaLost", f"{name} has run steps that this database has no record of.")
        advice = f"Use a new workflow id, or see `{stepwell_command('show', name)}`."
        if self._saga.opening not in (None, self.head.input_digest):
            return Cause("stopped", "InputMismatch", f"{name} was started before with different input. {advice}")
        # Its steps may have the same names as the other's, and would be taken as done.
        if self._saga.opening and self._saga.start and self._workflow_type != self.head.workflow_type:
            other = f"as a workflow of the type {self.head.workflow_type}"
            return Cause("stopped", "InputMismatch", f"{name} was started before {other}. {advice}")
        return None

    def barrier(self) -> Cause | None:
        """Why the caller may not go forward here, if it may not. This is the fence."""
        if cause := self.foreign():
            return cause
        if self.head.status in ("undoing", "undone"):
            # Even for a step that committed: what has been undone, or is about to be, is never taken as done.
            return Cause("stopped", "SagaUndone", f"{self.head.id} is undone, or being undone, after {self.head.cause}")
        if self.head.status == "dismissed":
            return Cause("stopped", "SagaDismissed", f"{self.head.id} was closed by a person, and goes no further.")
        if not self.recorded:
            completed = f"{self.head.id} has completed, and did so without {self.key}."
            return Cause("stopped", "SagaCompleted", completed) if self.head.status == "completed" else None
        # A stray step is undone by itself, and an inherited one with the saga that ran it.
        owner = self.recorded.inherited_from or (self.head.status == "completed" and self.head.id)
        if owner and journal.was_undone(self.connection, owner, self.key):
            return Cause("stopped", "StepUndone", f"{self.key} of {owner} has been undone, so it is not taken as done.")
        return None

    def is_overtaken(self) -> bool:
        """Whether a call that the workflow made later has committed."""
        ours, latest = self._saga.position, self.head.position
        if not (ours and latest):
            return True
        # Each run of a saga makes the same calls again. Without one, a later run is a new story.
        return latest >= ours if self.head.status == "mirrored" else latest[1] >= ours[1]

    def require_leases(self) -> None:
        """Refuse unless the call's leases still hold. Then they do until this transaction ends."""
        keys, head = self._saga.leases, self.head
        for key in sorted(set(keys) - leases.renew(self.connection, head.id, keys)) if keys else ():
            name, own = lease_name_in(key), self.key.removeprefix("reply:")
            if head.no_return in (None, own):
                raise Refused("lease_expired", f"the lease {name} ran out before {own}")
            # A saga that can only go forward waits for its turn again.
            if holder := leases.acquire(self.connection, name, head.id, key, _RETAKEN_TTL):
                raise StepwellError(f"the lease {name} ran out, and {holder} has it now")

    @property
    def undo_reason(self) -> str | None:
        head = self.head
        # Nothing but the undo of a stray step runs in a saga that has completed.
        return head.cause.reason if head.cause else "path_not_taken" if head.status == "completed" else None

    def call(
        self, function: Callable[..., Any], args: Sequence[Any], conclude: Callable[[Any, list[Change]], Result]
    ) -> Result:
        """Run a user's function in this transaction. `conclude` is given its result and its changes, and finishes."""
        scope = Scope(self.head.id, self._runtime.registry, self.undo_reason, state=self.head.state, span=self.span)
        return call_in_transaction(self.connection, self._runtime.sessions, scope, function, args, conclude)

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

    def finish(self, entry: Entry, changes: Sequence[Change] = (), *, state: dict[str, Json] | None = None) -> None:
        """Write the journal row, the events and the checkpoint, and commit."""
        self.prepare(entry, changes, state)
        self.finish_all([self])

    def write(self, entry: Entry, changes: Sequence[Change] = ()) -> None:
        """As `finish`, for a key that commits together with the next."""
        self.prepare(entry, changes)
        committing.record(self.connection, [self._recording], commit=False)
        if self._known:
            self._known.uncommitted.add(self.head.checkpoint_id)
        self._report()

    @staticmethod
    def finish_all(prepared: Sequence["Commit"]) -> None:
        first = prepared[0]
        for one in prepared:
            first._runtime.fault_points.before_commit(one.head.id, one.key)
        committing.record(first.connection, [one._recording for one in prepared])
        for one in prepared:
            if one._known:
                one._known.observe(one.head, [one.key])
        for one in prepared:
            first._runtime.fault_points.after_commit(one.head.id, one.key)
            one._report()

    def _report(self) -> None:
        entry = self._recording.entry
        meters.commit_latency.record((time.time_ns() - self._began) / 1e9, {"kind": entry.kind})
        if self.span is not INVALID_SPAN:
            self._end_spans(entry)
        is_news = entry.outcome != "committed" or (entry.kind, entry.name) == ("saga", "undone")
        if logger.isEnabledFor(level := logging.INFO if is_news else logging.DEBUG):
            spans.SAGA_TRACE.set(self.head.trace)
            logger.log(level, "%s: %s", self.key, entry.outcome, extra={"saga_id": self.head.id})

    def _end_spans(self, entry: Entry) -> None:
        # These kinds are named by ids or keys, and the name of a span must not be.
        name = entry.kind if entry.kind in ("lease", "attention", "fork") else f"{entry.kind} {entry.name}"
        self.span.update_name(name)
        self.span.set_attribute("stepwell.outcome", entry.outcome)
        if entry.outcome == "failed":
            self.span.set_status(StatusCode.ERROR)
        for span in filter(None, (self.span, self._first_span)):
            span.end()

    def prepare(self, entry: Entry, changes: Sequence[Change], state: dict[str, Json] | None = None) -> None:
        """Move the head on, and work out what is to be written."""
        head, self.is_prepared = self.head, True
        if head.retired:
            raise StepwellError(retirement(head.id, head.retired))
        events = [change for change in changes if isinstance(change, OutboxRow)]
        events = [self._identified(event, place) for place, event in enumerate(events)]
        updates = [change for change in changes if isinstance(change, Update)]
        if parent := spans.traceparent(self.span):
            for event in events:
                event.headers.setdefault("traceparent", parent)
        if state is None and (updates or not head.state):
            model = self._runtime.registry.state(self._saga.state)
            # If the state's very defaults cannot be stored, it must still be possible to record that, and to end.
            is_about_failing = not updates and (entry.outcome != "committed" or entry.kind in ("saga", "attention"))
            with suppress(Exception) if is_about_failing else nullcontext():
                state = apply_updates(model, head.state, updates)
        head.attention.pop(self.key, None)
        if entry.kind not in ("attention", "resolution", "loss") and (entry.kind, entry.name) != ("recovery", "person"):
            head.attention.pop(STRANDED, None)
        if self._saga.position and not (head.position and self.is_overtaken()):
            head.position = self._saga.position
        rows = bridge.advance(head, self.key, entry, head.state if state is None else state, events, self._saga.seed)
        self._recording = committing.Recording(head, self.key, entry, events, rows, self._saga)

    def _identified(self, event: OutboxRow, place: int) -> OutboxRow:
        # A request has its id already. A wake-up needs a new one, or Temporal would drop it as a repeat.
        if "request" in event.headers or event.headers.get("needs") == WAKING_SINK:
            return event
        return replace(event, id=self.event_id(place, [event.type, event.aggregateid, event.payload]))

    def finish_unrecorded(self) -> None:
        """Commit what was written under the saga's lock, and leave the key undecided."""
        committing.unclaim(self.connection, self.head.id, self.key)
        self.connection.commit()
