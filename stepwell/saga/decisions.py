"""The queue in which submitted decisions wait, in order of arrival, until an approval takes one."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.common import RawValue

from stepwell.protocol.approvals import ApprovalStatus, Submission, already_decided, as_response, takes_no_value
from stepwell.protocol.messages import Approval, Decision
from stepwell.saga.decision_input import DecisionRefused, SubmittedDecision, parse_decision
from stepwell.saga.wakeups import Wakeups

# The most ids to keep decisions for, of approvals that are not waiting. Past this, those for the oldest are refused.
MAX_UNMATCHED = 100
# Continue-as-new carries the queue in a header. These bound the approvals that wait behind another, and all values.
MAX_FOLLOWING = 100
MAX_QUEUED_VALUE_BYTES = 256 * 1024

Handler = TypeVar("Handler", bound=Callable[..., Any])


def _takes_raw_value(handler: Handler) -> Handler:
    """Have the SDK pass a handler's argument on undecoded.

    The handler needs `*args` to survive an extra argument, and the SDK ignores type hints on those.
    """

    def declared(self: Any, decision: RawValue) -> Any: ...

    vars(handler).update(__signature__=inspect.signature(declared))
    handler.__annotations__ = declared.__annotations__
    return handler


@dataclass(eq=False)
class _Entry:
    """A queued decision, and later the response for the update that brought it."""

    submitted: SubmittedDecision
    response: dict[str, Any] | DecisionRefused | None = None


class DecisionQueue:
    """Receives decisions by signal and by update, and keeps each until it is recorded or refused."""

    def __init__(self, wakeups: Wakeups) -> None:
        self.waiting: dict[str, Approval] = {}
        """The approvals that are waiting for a decision, by id."""
        self.statuses: dict[str, ApprovalStatus] = {}
        """How those of the waiting approvals that have terms stand, by id."""
        self.shown_details = ""
        """What the waiting approvals have added to the workflow's details."""
        self.asks_in_flight = 0
        """The number of approvals whose ids the database may have announced before the workflow has received them."""
        self.accepts_unnamed = True
        """Whether a decision may leave out the approval's id. It is False once the saga's first approval is over."""
        self.is_listening = False
        self._wakeups = wakeups
        self._entries: list[_Entry] = []
        self._recorded: dict[str, Decision] = {}
        self._closed_because: str | None = None
        self._is_carried_over = False

    def listen(self) -> None:
        """Handle the signals `approve` and `reject` and the update `decide`, unless the workflow has its own."""
        if self.is_listening or any(map(workflow.get_signal_handler, ("approve", "reject"))):
            return
        self.is_listening = True
        workflow.set_signal_handler("approve", self._approve)
        workflow.set_signal_handler("reject", self._reject)
        if not workflow.get_update_handler("decide"):
            workflow.set_update_handler("decide", self._decide, validator=self._validate)

    def start_waiting(self, approval: Approval, status: ApprovalStatus | None = None) -> None:
        """Take decisions for an approval. It has a `status` if it has terms, and otherwise takes no value."""
        self.waiting[approval.id] = approval
        if status:
            self.statuses[approval.id] = status
            return
        for entry in self._entries_for(approval):
            if entry.submitted.value is not None:
                self._respond(entry, DecisionRefused(takes_no_value(approval.name)))

    def stop_waiting(self, approval_id: str) -> None:
        """Note that nothing waits for an approval any more. What is queued for it stays."""
        self.waiting.pop(approval_id, None)
        self.statuses.pop(approval_id, None)
        self._wakeups.notify()

    def respond_to(self, submitted: SubmittedDecision, response: dict[str, Any] | DecisionRefused) -> None:
        """Take one decision out of the queue, and end its update."""
        for entry in [entry for entry in self._entries if entry.submitted is submitted]:
            self._respond(entry, response)

    def first_for(self, approval: Approval) -> SubmittedDecision | None:
        """Return the earliest queued decision for an approval, if there is one."""
        return next((entry.submitted for entry in self._entries if entry.submitted.is_for(approval)), None)

    def resolve(self, approval: Approval, decision: Decision, status: ApprovalStatus | None = None) -> None:
        """Respond to everything queued for an approval. The recorded decision counts, whichever run made it."""
        self._recorded[approval.id] = decision
        if approval.takes_unnamed:
            self.accepts_unnamed = False
        recorded = (decision.outcome, decision.by, decision.reason)
        response = as_response(decision, has_terms=status is not None)
        for entry in self._entries_for(approval):
            verdict = entry.submitted.verdict
            if status and decision.outcome == "approved":
                is_recorded = Submission(verdict, entry.submitted.value).fingerprint in status.counted
            else:
                is_recorded = (verdict.outcome, verdict.by, verdict.reason) == recorded
            self._respond(entry, response if is_recorded else _already_decided(decision))

    def require_ids(self) -> None:
        """Refuse decisions that name no approval, both those that are queued and those to come."""
        self.accepts_unnamed = False
        for entry in [entry for entry in self._entries if entry.submitted.id is None]:
            self._respond(entry, self._missing_id())

    def close(self, reason: str) -> None:
        """Refuse all decisions, queued and to come, unless they have been carried over to the next run."""
        if self._is_carried_over:
            return
        self._closed_because = self._closed_because or reason
        for entry in list(self._entries):
            self._respond(entry, DecisionRefused(self._closed_because))

    def carry_over(self) -> list[SubmittedDecision]:
        """Return the queued decisions for the next run, and end their updates, which cannot wait across runs."""
        self._is_carried_over = True
        self._wakeups.notify()
        return [entry.submitted for entry in self._entries]

    def restore(self, decisions: Iterable[SubmittedDecision], *, accepts_unnamed: bool) -> None:
        """Queue the decisions that the previous run carried over."""
        self._entries = [_Entry(submitted) for submitted in decisions]
        self.accepts_unnamed = accepts_unnamed

    @_takes_raw_value
    def _approve(self, *args: RawValue) -> None:
        self._on_signal(args, approved=True)

    @_takes_raw_value
    def _reject(self, *args: RawValue) -> None:
        self._on_signal(args, approved=False)

    def _on_signal(self, args: tuple[Any, ...], *, approved: bool) -> None:
        try:
            self._enqueue(self._parse_and_check(args, approved))
        except DecisionRefused as refusal:
            workflow.logger.warning("A signal decided nothing: %s", refusal.message)

    def _validate(self, *args: RawValue) -> None:
        submitted = parse_decision(args)
        if self.accepts_unnamed and not self._closed_because and self._lacks_needed_id(submitted):
            raise self._missing_id()
        self._parse_and_check(args)

    @_takes_raw_value
    async def _decide(self, *args: RawValue) -> dict[str, Any]:
        entry = self._enqueue(self._parse_and_check(args))
        await self._wakeups.wait_until(lambda: entry.response or self._is_carried_over or self._refusal_of(entry))
        if entry.response is None and not self._is_carried_over and (refusal := self._refusal_of(entry)):
            self._respond(entry, refusal)
        if isinstance(entry.response, DecisionRefused):
            raise entry.response
        return entry.response or {"outcome": "kept"}

    def _parse_and_check(self, args: tuple[Any, ...], approved: bool | None = None) -> SubmittedDecision:
        submitted = parse_decision(args, approved)
        if submitted.id in self._recorded:
            raise _already_decided(self._recorded[submitted.id])
        if submitted.id is None and not self.accepts_unnamed:
            first = next(iter(self._recorded.values()), None)
            raise _already_decided(first) if first and not self.waiting else self._missing_id()
        if self._closed_because:
            raise DecisionRefused(self._closed_because)
        approval = next((approval for approval in self.waiting.values() if submitted.is_for(approval)), None)
        if approval and approval.id not in self.statuses and submitted.value is not None:
            raise DecisionRefused(takes_no_value(approval.name))
        earlier = [entry.submitted for entry in self._entries if entry.submitted.id == submitted.id]
        if earlier and not self._may_follow(earlier, approval, is_signal=approved is not None):
            raise DecisionRefused("An earlier decision is waiting to be recorded, and the first one stands.")
        if not self._has_room_for(submitted, is_following=bool(earlier)):
            raise DecisionRefused("Too many decisions are waiting to be recorded. Send this one again later.")
        return submitted

    def _may_follow(self, earlier: list[SubmittedDecision], approval: Approval | None, *, is_signal: bool) -> bool:
        """Return whether the earlier decisions may leave the approval open. Until it is asked for, that is unknown."""
        if any(submitted.verdict.outcome == "rejected" for submitted in earlier):
            return False
        if approval:
            return approval.id in self.statuses
        # Older workers dropped such a signal, and their histories must replay.
        return not is_signal or workflow.patched("stepwell-following-decisions")

    def _has_room_for(self, submitted: SubmittedDecision, *, is_following: bool) -> bool:
        if submitted.verdict.outcome == "rejected":
            return True
        queued = [entry.submitted for entry in self._entries]
        if is_following and len(queued) - len({one.id for one in queued}) >= MAX_FOLLOWING:
            return False
        value_bytes = sum(len(one.value.encode()) for one in [*queued, submitted] if one.value)
        return submitted.value is None or value_bytes <= MAX_QUEUED_VALUE_BYTES

    def _enqueue(self, submitted: SubmittedDecision) -> _Entry:
        added = _Entry(submitted)
        self._entries.append(added)
        unmatched = [entry for entry in self._entries if self._is_unmatched(entry.submitted)]
        if len({entry.submitted.id for entry in unmatched}) > MAX_UNMATCHED:
            # They go together, or a later decision would count in place of the first.
            for entry in [entry for entry in unmatched if entry.submitted.id == unmatched[0].submitted.id]:
                self._respond(entry, self._unknown_id(entry.submitted))
        self._wakeups.notify()
        return added

    def _respond(self, entry: _Entry, response: dict[str, Any] | DecisionRefused) -> None:
        entry.response = response
        with suppress(ValueError):
            self._entries.remove(entry)
        if isinstance(response, DecisionRefused):
            workflow.logger.info("A decision did not count: %s", response.message)
        self._wakeups.notify()

    def _entries_for(self, approval: Approval) -> list[_Entry]:
        return [entry for entry in self._entries if entry.submitted.is_for(approval)]

    def _is_unmatched(self, submitted: SubmittedDecision) -> bool:
        return submitted.id is not None and submitted.id not in self.waiting

    def _refusal_of(self, entry: _Entry) -> DecisionRefused | None:
        """Return why an update need not wait any longer for an approval to take its decision."""
        if self._is_unmatched(entry.submitted) and not self.asks_in_flight:
            return self._unknown_id(entry.submitted)
        if self._lacks_needed_id(entry.submitted) and workflow.patched("stepwell-refuse-unnamed"):
            return self._missing_id()
        return None

    def _lacks_needed_id(self, submitted: SubmittedDecision) -> bool:
        """Return whether a decision names no approval, while all those that wait must be named.

        `accepts_unnamed` does not tell, if this run never saw the saga's first approval end, as after a recovery.
        """
        is_taken = any(map(submitted.is_for, self.waiting.values()))
        return submitted.id is None and bool(self.waiting) and not (is_taken or self.asks_in_flight)

    def _unknown_id(self, submitted: SubmittedDecision) -> DecisionRefused:
        return DecisionRefused(f"No approval with the id {submitted.id} is waiting. {self._describe_waiting()}")

    def _missing_id(self) -> DecisionRefused:
        return DecisionRefused(f'This decision must name its approval with "id". {self._describe_waiting()}')

    def _describe_waiting(self) -> str:
        approvals = ", ".join(f"{approval.id} ({approval.name})" for approval in self.waiting.values())
        return f"Waiting: {approvals or 'none'}."


def _already_decided(decision: Decision) -> DecisionRefused:
    return DecisionRefused(already_decided(decision.id, decision.outcome, decision.by))
