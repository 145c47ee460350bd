"""Ask for an approval, wait for a person, and return the decision."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta

from pydantic import BaseModel

from stepwell.errors import Refused
from stepwell.protocol.answers import read_answer
from stepwell.protocol.approvals import approval_call
from stepwell.protocol.messages import AskCall, Decision
from stepwell.protocol.values import digest, to_plain
from stepwell.saga.approval_details import show_waiting
from stepwell.saga.approval_terms import WaitWithTerms, make_terms
from stepwell.saga.approval_wait import ApprovalWait, describe
from stepwell.saga.call_tracker import CallTracker
from stepwell.text.escaping import printable

# The name under which `RunState.calls` counts all approvals. It is stored in histories.
_APPROVAL_COUNT = ":approvals"
_REFUSAL_REASONS = {"rejected": "rejected", "expired": "approval_expired"}


class Approvals:
    """Runs the approvals whose calls go through one tracker. All else that it knows is in the run's state."""

    def __init__(self, tracker: CallTracker) -> None:
        self._tracker = tracker
        self._run = tracker.run
        self._decisions = tracker.run.decisions

    async def wait(
        self,
        name: str,
        about: object,
        timeout: timedelta | None,
        *,
        require_id: bool,
        key: object,
        answer: type[BaseModel] | None = None,
        approvers: int = 1,
        exclude: str | Iterable[str] = (),
    ) -> Decision:
        """Ask for an approval and return its decision, as `Saga.approval` describes."""
        if not name or name != printable(name, limit=100):
            raise ValueError("The name of an approval must be 1 to 100 printable characters.")
        if not self._decisions.is_listening:
            raise TypeError("A workflow with approvals must leave the signals `approve` and `reject` to its saga.")
        terms = make_terms(answer, approvers, exclude)
        subject = to_plain(about, f"The subject of the approval {name}", round_trip=False)
        fingerprint = digest([name, subject, None if key is None else str(key)])
        journal_key = self._take_interrupted_key(fingerprint) or self._run.key_for(approval_call(name), key)

        self._run.calls.numbered[_APPROVAL_COUNT] += 1
        is_first = self._run.calls.numbered[_APPROVAL_COUNT] == 1
        if is_first and require_id:
            self._decisions.require_ids()
        seconds = None if timeout is None else max(0.0, timeout.total_seconds())
        call = AskCall(self._tracker.next_saga_ref(), journal_key, name, subject, seconds, is_first and not require_id)
        wait = WaitWithTerms(self._tracker, call, terms, answer) if terms else ApprovalWait(self._tracker, call)
        decision = await self._tracker.track(self._await_decision(wait, fingerprint), cancel_on_close=True)
        return replace(decision, value=read_answer(answer, decision.value)) if answer else decision

    def _take_interrupted_key(self, fingerprint: str) -> str | None:
        keys = self._run.current_calls.interrupted_approvals.pop(fingerprint, [])
        if len(keys) > 1:
            self._run.current_calls.interrupted_approvals[fingerprint] = keys[1:]
        return keys[0] if keys else None

    async def _await_decision(self, wait: ApprovalWait, fingerprint: str) -> Decision:
        try:
            approval = await wait.until_decided()
        except BaseException as error:
            # After a mismatch, the key belongs to another approval than this one.
            if getattr(error, "type", None) != "ArgumentMismatch":
                self._run.current_calls.interrupted_approvals.setdefault(fingerprint, []).append(wait.call.key)
            raise
        finally:
            if wait.approval_id:
                self._decisions.stop_waiting(wait.approval_id)

        decision = approval.decision
        assert decision
        self._decisions.resolve(approval, decision, wait.status)
        if wait.call.takes_unnamed:
            self._decisions.require_ids()
        show_waiting(self._decisions)
        if decision.outcome != "approved":
            raise Refused(_REFUSAL_REASONS[decision.outcome], describe(approval.name, decision))
        return decision
