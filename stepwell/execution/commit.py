"""One commit of one saga. Steps, undos, approvals and checkpoints all go through it."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import UUID, uuid4, uuid5

from opentelemetry.trace import INVALID_SPAN, Span, StatusCode
from sqlalchemy import Connection

from stepwell.definitions.changes import Change, Update
from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.errors import Cause, Refused, SagaLost, StepwellError
from stepwell.execution import checkpoint_bridge
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.state import apply_updates
from stepwell.execution.user_code import call_in_transaction
from stepwell.protocol.keys import lease_name_in, step_name_in
from stepwell.protocol.messages import SagaRef
from stepwell.protocol.names import WAKING_SINK
from stepwell.protocol.values import Json, digest
from stepwell.store import committing, journal, leases
from stepwell.store.committing import Claimed
from stepwell.store.journal import Entry
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters, spans
from stepwell.text.commands import stepwell_command

if TYPE_CHECKING:
    pass

Result = TypeVar("Result")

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


class SagaCommit:
    """Holds the saga's lock and its claim on one key. Nothing lasts unless `finish` is reached.

    `claimed` is for a claim that has been made already.
    """

    def __init__(
        self,
        connection: Connection,
        caller: CallingWorkflow,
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
        self.saga_row, self.recorded, self._began = (
            claimed or committing.claim(connection, [caller.claim(key)], patience)[0]
        )
        spans.SAGA_TRACE.set(self.saga_row.trace)
        self._known = caller.known
        self._require_known_commits()
        if saga.opening and self.saga_row.status == "mirrored":
            self.saga_row.input_digest, self.saga_row.status, self.saga_row.position = saga.opening, "running", [0, 0]
            self.saga_row.workflow_type = caller.workflow_type
        elif saga.opening and self.saga_row.input_digest is None and not self.saga_row.retired:
            self.saga_row.input_digest = saga.opening
            journal.complete_start(connection, self.saga_row.id, saga.state)

    def _require_known_commits(self) -> None:
        known, saga_row = self._known, self.saga_row
        if not known or saga_row.retired:
            return
        if LOST in saga_row.attention or set(saga_row.missing) & set(known.checkpoints):
            raise SagaLost(saga_row.id)
        known.observe(saga_row)

    def event_id(self, place: int, content: Json) -> UUID:
        """The same if this key commits the same event again after a failover, so that consumers drop the repeat."""
        saga_row = self.saga_row
        if saga_row.installation is None:
            return uuid4()
        return uuid5(UUID(saga_row.installation), digest([saga_row.id, self.key, place, content]))

    @cached_property
    def span(self) -> Span:
        """It is exported only if this commits, or if the user's code fails."""
        saga_row, attributes = self.saga_row, {spans.SAGA_ID: self.saga_row.id}
        if saga_row.trace is None:
            parent = self._saga.start.trace if self._saga.start else None
            if not (parent or spans.are_recorded()):
                return INVALID_SPAN
            self._first_span = spans.start(f"saga {self._workflow_type}", parent, attributes, self._began)
            saga_row.trace = spans.traceparent(self._first_span)
        return spans.start(step_name_in(self.key), saga_row.trace, attributes | {"stepwell.key": self.key}, self._began)

    def foreign(self) -> Cause | None:
        """Why the recorded saga is not the caller's to change, if it is not."""
        name = self.saga_row.id
        if retired := self.saga_row.retired:
            return Cause("stopped", f"Saga{retired.capitalize()}", retirement(name, retired))
        if self.saga_row.status == "mirrored":
            return Cause("stopped", "SagaLost", f"{name} has run steps that this database has no record of.")
        advice = f"Use a new workflow id, or see `{stepwell_command('show', name)}`."
        if self._saga.opening not in (None, self.saga_row.input_digest):
            return Cause("stopped", "InputMismatch", f"{name} was started before with different input. {advice}")
        # Its steps may have the same names as the other's, and would be taken as done.
        if self._saga.opening and self._saga.start and self._workflow_type != self.saga_row.workflow_type:
            other = f"as a workflow of the type {self.saga_row.workflow_type}"
            return Cause("stopped", "InputMismatch", f"{name} was started before {other}. {advice}")
        return None

    def barrier(self) -> Cause | None:
        """Why the caller may not go forward here, if it may not. This is the fence."""
        if cause := self.foreign():
            return cause
        if self.saga_row.status in ("undoing", "undone"):
            # Even for a step that committed: what has been undone, or is about to be, is never taken as done.
            return Cause(
                "stopped", "SagaUndone", f"{self.saga_row.id} is undone, or being undone, after {self.saga_row.cause}"
            )
        if self.saga_row.status == "dismissed":
            return Cause("stopped", "SagaDismissed", f"{self.saga_row.id} was closed by a person, and goes no further.")
        if not self.recorded:
            completed = f"{self.saga_row.id} has completed, and did so without {self.key}."
            return Cause("stopped", "SagaCompleted", completed) if self.saga_row.status == "completed" else None
        # A stray step is undone by itself, and an inherited one with the saga that ran it.
        owner = self.recorded.inherited_from or (self.saga_row.status == "completed" and self.saga_row.id)
        if owner and journal.was_undone(self.connection, owner, self.key):
            return Cause("stopped", "StepUndone", f"{self.key} of {owner} has been undone, so it is not taken as done.")
        return None

    def is_overtaken(self) -> bool:
        """Whether a call that the workflow made later has committed."""
        ours, latest = self._saga.position, self.saga_row.position
        if not (ours and latest):
            return True
        # Each run of a saga makes the same calls again. Without one, a later run is a new story.
        return latest >= ours if self.saga_row.status == "mirrored" else latest[1] >= ours[1]

    def require_leases(self) -> None:
        """Refuse unless the call's leases still hold. Then they do until this transaction ends."""
        keys, saga_row = self._saga.leases, self.saga_row
        for key in sorted(set(keys) - leases.renew(self.connection, saga_row.id, keys)) if keys else ():
            name, own = lease_name_in(key), self.key.removeprefix("reply:")
            if saga_row.no_return in (None, own):
                raise Refused("lease_expired", f"the lease {name} ran out before {own}")
            # A saga that can only go forward waits for its turn again.
            if holder := leases.acquire(self.connection, name, saga_row.id, key, _RETAKEN_TTL):
                raise StepwellError(f"the lease {name} ran out, and {holder} has it now")

    @property
    def undo_reason(self) -> str | None:
        saga_row = self.saga_row
        # Nothing but the undo of a stray step runs in a saga that has completed.
        return saga_row.cause.reason if saga_row.cause else "path_not_taken" if saga_row.status == "completed" else None

    def call(
        self, function: Callable[..., Any], args: Sequence[Any], conclude: Callable[[Any, list[Change]], Result]
    ) -> Result:
        """Run a user's function in this transaction. `conclude` is given its result and its changes, and finishes."""
        scope = self._runtime.registry.context_for(
            self.saga_row.id, undo_reason=self.undo_reason, state=self.saga_row.state, span=self.span
        )
        return call_in_transaction(self.connection, self._runtime.sessions, scope, function, args, conclude)

    def may_be_refused(self) -> None:
        if not self.saga_row.no_return:
            self._runtime.fault_points.before_step(self.saga_row.id, self.key)

    def mismatch(self, what: str) -> Cause:
        return Cause(
            "stopped",
            "ArgumentMismatch",
            f"{self.saga_row.id} recorded {self.key} with {what}. Make values that vary, such as the time, inside "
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
            self._known.uncommitted.add(self.saga_row.checkpoint_id)
        self._report()

    @staticmethod
    def finish_all(prepared: Sequence["SagaCommit"]) -> None:
        first = prepared[0]
        for one in prepared:
            first._runtime.fault_points.before_commit(one.saga_row.id, one.key)
        committing.record(first.connection, [one._recording for one in prepared])
        for one in prepared:
            if one._known:
                one._known.observe(one.saga_row, [one.key])
        for one in prepared:
            first._runtime.fault_points.after_commit(one.saga_row.id, one.key)
            one._report()

    def _report(self) -> None:
        entry = self._recording.entry
        meters.commit_latency.record((time.time_ns() - self._began) / 1e9, {"kind": entry.kind})
        if self.span is not INVALID_SPAN:
            self._end_spans(entry)
        is_news = entry.outcome != "committed" or (entry.kind, entry.name) == ("saga", "undone")
        if logger.isEnabledFor(level := logging.INFO if is_news else logging.DEBUG):
            spans.SAGA_TRACE.set(self.saga_row.trace)
            logger.log(level, "%s: %s", self.key, entry.outcome, extra={"saga_id": self.saga_row.id})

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
        saga_row, self.is_prepared = self.saga_row, True
        if saga_row.retired:
            raise StepwellError(retirement(saga_row.id, saga_row.retired))
        events = [change for change in changes if isinstance(change, OutboxRow)]
        events = [self._identified(event, place) for place, event in enumerate(events)]
        updates = [change for change in changes if isinstance(change, Update)]
        if parent := spans.traceparent(self.span):
            for event in events:
                event.headers.setdefault("traceparent", parent)
        if state is None and (updates or not saga_row.state):
            model = self._runtime.registry.state(self._saga.state)
            # If the state's very defaults cannot be stored, it must still be possible to record that, and to end.
            is_about_failing = not updates and (entry.outcome != "committed" or entry.kind in ("saga", "attention"))
            with suppress(Exception) if is_about_failing else nullcontext():
                state = apply_updates(model, saga_row.state, updates)
        saga_row.attention.pop(self.key, None)
        if entry.kind not in ("attention", "resolution", "loss") and (entry.kind, entry.name) != ("recovery", "person"):
            saga_row.attention.pop(STRANDED, None)
        if self._saga.position and not (saga_row.position and self.is_overtaken()):
            saga_row.position = self._saga.position
        rows = checkpoint_bridge.advance(
            saga_row, self.key, entry, saga_row.state if state is None else state, events, self._saga.seed
        )
        self._recording = committing.Recording(saga_row, self.key, entry, events, rows, self._saga)

    def _identified(self, event: OutboxRow, place: int) -> OutboxRow:
        # A request has its id already. A wake-up needs a new one, or Temporal would drop it as a repeat.
        if "request" in event.headers or event.headers.get("needs") == WAKING_SINK:
            return event
        return replace(event, id=self.event_id(place, [event.type, event.aggregateid, event.payload]))

    def finish_unrecorded(self) -> None:
        """Commit what was written under the saga's lock, and leave the key undecided."""
        committing.unclaim(self.connection, self.saga_row.id, self.key)
        self.connection.commit()
