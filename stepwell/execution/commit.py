"""One commit of one saga. Steps, undos, effects, approvals and checkpoints all commit through `SagaCommit`."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeVar
from uuid import UUID, uuid4, uuid5

from sqlalchemy import Connection

from stepwell.definitions.changes import Change, Update
from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.errors import Cause, Outage, Refused, SagaLost, StepwellError
from stepwell.execution import checkpoint_bridge
from stepwell.execution.commit_telemetry import CommitTelemetry
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.state import apply_updates
from stepwell.execution.user_code import call_in_transaction
from stepwell.protocol.keys import OUTERMOST, lease_name_in, scope_in
from stepwell.protocol.messages import SagaRef
from stepwell.protocol.names import WAKING_SINK
from stepwell.protocol.values import Json, digest
from stepwell.store import committing, journal, leases, streams
from stepwell.store.committing import Claimed
from stepwell.store.journal import Entry, SagaRow
from stepwell.store.outbox import OutboxRow
from stepwell.store.scopes import ScopeRow
from stepwell.store.streams import NewChunk
from stepwell.telemetry import spans
from stepwell.text.commands import stepwell_command

Result = TypeVar("Result")

WORKFLOW_ENDED = "workflow"
"""The key in `SagaRow.attention` of a saga whose workflow has ended before the saga did."""
LOST = "lost"
"""The key in `SagaRow.attention` of a saga that is ahead of its database. Its workflow commits nothing meanwhile."""


class LeaseExpired(Outage):
    """A lease has expired past the point of no return. The call is retried until its saga has the lease again."""


def retired_message(saga_id: str, how: str) -> str:
    """Return the message for a saga that can no longer run, because it was `"archived"` or `"forgotten"`."""
    if how == "archived":
        advice = f"or bring it back with `{stepwell_command('restore', saga_id)}`"
    else:
        advice = "since it cannot run again"
    return f"{saga_id} has finished, and has been {how}. Use a new workflow id, {advice}."


class SagaCommit:
    """Locks a saga's row, claims one journal key, and records that key's outcome in one transaction.

    Making one takes the lock and the claim. The caller then asks `stop_cause` whether it may go on, looks at
    `recorded`, does its work, and calls `finish`. Nothing is stored unless it gets that far.

    Attributes:
        saga_row: The saga's row. Changes to it are written by `finish`.
        recorded: The key's journal entry, if an earlier commit has decided it.
        scope_key: The scope that the key belongs to, or else the one in which the call was made.

    Raises:
        SagaLost: The database lacks a commit that the calling workflow knows of.
    """

    def __init__(
        self,
        connection: Connection,
        caller: CallingWorkflow,
        saga: SagaRef,
        key: str,
        timeout: timedelta = DEFAULT_TIMEOUT,
        *,
        claimed: Claimed | None = None,
    ) -> None:
        """Take the lock and the claim, unless the caller passes one that it has `claimed` together with others."""
        self.connection = connection
        self.key = key
        self.is_prepared = False
        self._caller, self._saga = caller, saga

        claimed = claimed or committing.claim(connection, [caller.claim(key)], timeout)[0]
        self.saga_row, self.recorded, began_ns = claimed
        self.scope_key = next((key for key in (scope_in(key), saga.scope) if key in self.saga_row.scopes), OUTERMOST)
        self._telemetry = CommitTelemetry(self.saga_row, key, caller.workflow_type, saga.start, began_ns)
        self._require_known_commits()
        if saga.opening:
            self._open_saga(saga.opening)

    def _require_known_commits(self) -> None:
        known, saga_row = self._caller.known, self.saga_row
        if not known or saga_row.retired:
            return
        if LOST in saga_row.attention or set(saga_row.missing) & set(known.checkpoints):
            raise SagaLost(saga_row.id)
        known.observe(saga_row)

    def _open_saga(self, input_digest: str) -> None:
        """No call exists only to open a saga, so whichever call commits first does that too."""
        saga_row = self.saga_row
        if saga_row.status == "mirrored":
            saga_row.input_digest, saga_row.status, saga_row.position = input_digest, "running", [0, 0]
            saga_row.workflow_type = self._caller.workflow_type
        elif saga_row.input_digest is None and not saga_row.retired:
            # A failover lost the saga's first commit, and the row was made again from its history.
            saga_row.input_digest = input_digest
            journal.set_state_model(self.connection, saga_row.id, self._saga.state)

    @property
    def scope(self) -> ScopeRow | SagaRow:
        """The innermost scope around the key, which may be the saga itself."""
        return self.saga_row.scopes[self.scope_key] if self.scope_key else self.saga_row

    def enclosing(self) -> list[ScopeRow | SagaRow]:
        """Return the scopes around the key, from the innermost to the saga."""
        chain, key = list[ScopeRow | SagaRow](), self.scope_key
        while key:
            chain.append(scope := self.saga_row.scopes[key])
            key = scope.parent
        return [*chain, self.saga_row]

    def ownership_error(self) -> Cause | None:
        """Return why the recorded saga is not the caller's to change, or `None` if it is the caller's."""
        saga_row, saga_id = self.saga_row, self.saga_row.id
        if saga_row.retired:
            return Cause("stopped", f"Saga{saga_row.retired.capitalize()}", retired_message(saga_id, saga_row.retired))
        if saga_row.status == "mirrored":
            return Cause("stopped", "SagaLost", f"{saga_id} has run steps that this database has no record of.")

        if self._saga.opening not in (None, saga_row.input_digest):
            how = "with different input"
        elif self._saga.opening and self._saga.start and self._caller.workflow_type != saga_row.workflow_type:
            # The other workflow's steps may have the same names, and would be taken as done.
            how = f"as a workflow of the type {saga_row.workflow_type}"
        else:
            return None
        advice = f"Use a new workflow id, or see `{stepwell_command('show', saga_id)}`."
        return Cause("stopped", "InputMismatch", f"{saga_id} was started before {how}. {advice}")

    def stop_cause(self) -> Cause | None:
        """Return why the caller may not go forward with this key, or `None` if it may. This is the fence."""
        saga_row, saga_id = self.saga_row, self.saga_row.id
        if cause := self.ownership_error():
            return cause
        if saga_row.status == "dismissed":
            return Cause("stopped", "SagaDismissed", f"{saga_id} was closed by a person, and goes no further.")

        is_completed = goes_forward = False
        for scope in self.enclosing():
            if self._saga.is_replay and self.recorded and isinstance(scope, ScopeRow):
                continue
            kind = "Scope" if isinstance(scope, ScopeRow) else "Saga"
            # This holds even for a step that has committed: what is undone, or about to be, is never taken as done.
            if scope.status == "undone" or (scope.status == "undoing" and not goes_forward):
                problem = f"{self.name_of(scope)} is undone, or being undone, after {scope.cause}"
                return Cause("stopped", f"{kind}Undone", problem)
            if scope.status == "completed" and not self.recorded:
                problem = f"{self.name_of(scope)} has completed, and did so without {self.key}."
                return Cause("stopped", f"{kind}Completed", problem)
            is_completed |= scope.status == "completed"
            goes_forward |= isinstance(scope, ScopeRow) and scope.only_goes_forward
        if not self.recorded:
            return None

        # A completed scope may have undone a step that it no longer calls, and a fork's parent one that was inherited.
        owner = self.recorded.inherited_from or (saga_id if is_completed and not self._saga.is_replay else None)
        if owner and journal.was_undone(self.connection, owner, self.key):
            return Cause("stopped", "StepUndone", f"{self.key} of {owner} has been undone, so it is not taken as done.")
        return None

    def name_of(self, scope: ScopeRow | SagaRow) -> str:
        """Return how a message that begins with it names a scope or the saga."""
        return f"The scope {scope.key} of {self.saga_row.id}" if isinstance(scope, ScopeRow) else scope.id

    def mismatch(self, what: str) -> Cause:
        """Return the cause for a recorded key that is called again with `what`, such as "other arguments"."""
        return Cause(
            "stopped",
            "ArgumentMismatch",
            f"{self.saga_row.id} recorded {self.key} with {what}. Make values that vary, such as the time, inside "
            "the step, and give key= to calls whose order can vary.",
        )

    def later_call_has_committed(self) -> bool:
        """Return whether a call that the workflow made after this one has committed already."""
        ours, latest = self._saga.position, self.saga_row.position
        if not (ours and latest):
            return True
        if self.saga_row.status == "mirrored":
            # Without a saga, each run of the workflow is a new history, so the run's start time counts too.
            return latest >= ours
        # Every run of a saga makes the same calls again, so only the number of the call counts.
        return latest[1] >= ours[1]

    def require_leases(self) -> None:
        """Renew the leases under which the call was made, so that they hold until this transaction ends.

        Raises:
            Refused: A lease has expired.
            LeaseExpired: A lease has expired past the point of no return.
        """
        keys, saga_row = self._saga.leases, self.saga_row
        if not keys:
            return
        call_key = self.key.removeprefix("reply:")
        for key in sorted(set(keys) - leases.renew(self.connection, saga_row.id, keys)):
            name = lease_name_in(key)
            if self.scope.no_return in (None, call_key):
                raise Refused("lease_expired", f"the lease {name} ran out before {call_key}")
            # A saga that can only go forward must not be refused, so `retaking_expired` takes the lease again.
            raise LeaseExpired(f"the lease {name} ran out before {call_key}")

    def inject_refusal(self) -> None:
        """Let the crash test raise `Refused` here, unless a point of no return would keep it from being undone."""
        if not any(scope.no_return for scope in self.enclosing()):
            self._caller.runtime.fault_points.before_step(self.saga_row.id, self.key)

    @property
    def undo_reason(self) -> str | None:
        """What an undo is told of why it runs, or `None` while the saga goes forward."""
        enclosing = self.enclosing()
        if cause := next((scope.cause for scope in enclosing if scope.cause), None):
            return None if isinstance(self.scope, ScopeRow) and self.scope.only_goes_forward else cause.reason
        # In a completed saga, nothing runs but the undo of a step that its last run did not call.
        return "path_not_taken" if self.saga_row.status == "completed" else None

    def call(
        self, function: Callable[..., Any], args: Sequence[Any], on_commit: Callable[[Any, list[Change]], Result]
    ) -> Result:
        """Run a user's function in this transaction.

        `on_commit` is given the function's result and its changes, and must call `finish`. Its result is returned.
        """
        runtime, saga_row = self._caller.runtime, self.saga_row
        context = runtime.registry.context_for(
            saga_row.id, undo_reason=self.undo_reason, state=saga_row.state, span=self._telemetry.span
        )
        return call_in_transaction(self.connection, runtime.sessions, context, function, args, on_commit)

    def finish(self, entry: Entry, changes: Sequence[Change] = (), *, state: dict[str, Json] | None = None) -> None:
        """Write the journal entry, the events and the checkpoint, and commit. `state` replaces the whole state."""
        self.prepare(entry, changes, state)
        self.finish_all([self])

    def record_without_commit(self, entry: Entry, changes: Sequence[Change] = ()) -> None:
        """Write what `finish` would, and leave the transaction open for another key of the same saga."""
        self.prepare(entry, changes)
        committing.record(self.connection, [self._recording], commit=False)
        if self._caller.known:
            self._caller.known.uncommitted.add(self.saga_row.checkpoint_id)
        self._telemetry.report(entry)

    def finish_unrecorded(self) -> None:
        """Commit what was written under the saga's lock, and leave the key undecided."""
        committing.unclaim(self.connection, self.saga_row.id, self.key)
        self.connection.commit()

    @staticmethod
    def finish_all(prepared: Sequence["SagaCommit"]) -> None:
        """Write and commit several keys that share one transaction, each of which has had its `prepare`."""
        connection, fault_points = prepared[0].connection, prepared[0]._caller.runtime.fault_points
        for commit in prepared:
            fault_points.before_commit(commit.saga_row.id, commit.key)

        if shared := prepared[0]._caller.shared:
            shared.add_to(connection)
        for commit in prepared:
            streams.append_with_next(connection, commit.saga_row.id, commit._chunks)
        committing.record(connection, [commit._recording for commit in prepared])
        if shared:
            shared.on_committed()

        for commit in prepared:
            if commit._caller.known:
                commit._caller.known.observe(commit.saga_row, [commit.key])
            fault_points.after_commit(commit.saga_row.id, commit.key)
            commit._telemetry.report(commit._recording.entry)

    def prepare(self, entry: Entry, changes: Sequence[Change], state: dict[str, Json] | None = None) -> None:
        """Advance the saga's row by one checkpoint, and work out the rows to write. It sends nothing yet."""
        saga_row, self.is_prepared = self.saga_row, True
        if saga_row.retired:
            raise StepwellError(retired_message(saga_row.id, saga_row.retired))

        if self._saga.message_id and entry.kind in ("step", "reservation", "request") and not self.scope_key:
            entry = replace(entry, notes={**(entry.notes or {}), "message": self._saga.message_id})
        events = self._events_in(changes)
        if state is None:
            state = self._state_after(entry, [change for change in changes if isinstance(change, Update)])
        self._clear_attention(entry)
        self._chunks = [change for change in changes if isinstance(change, NewChunk)]
        if self._saga.position and not (saga_row.position and self.later_call_has_committed()):
            saga_row.position = self._saga.position

        rows = checkpoint_bridge.advance(saga_row, self.key, entry, state, events, self._saga.seed)
        self._recording = committing.CommitRows(saga_row, self.key, entry, events, rows, self._saga, self.scope_key)

    def event_id(self, index: int, content: Json) -> UUID:
        """Return an event's id. If a failover makes this key commit the event again, the id is the same."""
        saga_row = self.saga_row
        if saga_row.installation is None:
            return uuid4()
        return uuid5(UUID(saga_row.installation), digest([saga_row.id, self.key, index, content]))

    def _events_in(self, changes: Sequence[Change]) -> list[OutboxRow]:
        traceparent, events = spans.traceparent(self._telemetry.span), list[OutboxRow]()
        for event in changes:
            if not isinstance(event, OutboxRow):
                continue
            if traceparent:
                event.headers.setdefault("traceparent", traceparent)
            # A request has its id already. A wake-up needs a new one, or Temporal would drop it as a repeat.
            if "request" not in event.headers and event.headers.get("needs") != WAKING_SINK:
                event = replace(event, id=self.event_id(len(events), [event.type, event.aggregateid, event.payload]))
            events.append(event)
        return events

    def _state_after(self, entry: Entry, updates: list[Update]) -> dict[str, Json]:
        state = self.saga_row.state
        if not updates and (state or self._saga.state is None):
            return state
        model = self._caller.runtime.registry.state(self._saga.state)
        # If even the state's defaults cannot be stored, it must still be possible to record that, and to end the saga.
        is_about_failing = not updates and (
            entry.outcome != "committed" or entry.kind in ("saga", "scope", "attention")
        )
        with suppress(Exception) if is_about_failing else nullcontext():
            return apply_updates(model, state, updates)
        return state

    def _clear_attention(self, entry: Entry) -> None:
        attention = self.saga_row.attention
        attention.pop(self.key, None)
        # Any other commit shows that a workflow is at work on the saga again.
        is_handover = (entry.kind, entry.name) == ("recovery", "person")
        if entry.kind not in ("attention", "resolution", "loss") and not is_handover:
            attention.pop(WORKFLOW_ENDED, None)
