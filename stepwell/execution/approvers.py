"""Record each person's decision on an approval that has terms, and the approval's decision once the terms are met."""

import json
from dataclasses import asdict, replace
from datetime import UTC
from typing import Any

from sqlalchemy import Connection

from stepwell.definitions.changes import Change
from stepwell.execution.approvals import (
    OTHER_TERMS,
    approval_in,
    cause_against,
    decision_in,
    reading,
    record_decision,
    record_request,
)
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.approvals import (
    ApprovalStatus,
    AskWithTermsCall,
    Problem,
    Submission,
    SubmitCall,
    ValidAnswer,
    already_decided,
    person_key,
    takes_no_value,
)
from stepwell.protocol.keys import DECISION, progress_key
from stepwell.protocol.messages import Decision, Reply, SagaRef, Verdict
from stepwell.protocol.values import digest
from stepwell.store import approval_progress, approvals, committing
from stepwell.store.approval_progress import Approver, Discarded, Progress
from stepwell.store.approvals import ApprovalRow
from stepwell.store.journal import Entry, Kind


class LockedApproval:
    """An approval that has terms, under its saga's lock. Each method that records something also commits.

    Args:
        lock: The commit that took the saga's lock. Its key is left as it was.
    """

    def __init__(
        self, lock: SagaCommit, caller: CallingWorkflow, saga: SagaRef, row: ApprovalRow, progress: Progress
    ) -> None:
        self.row, self.progress = row, progress
        self._connection, self._caller, self._saga, self._now = lock.connection, caller, saga, lock.saga_row.now
        committing.unclaim(lock.connection, row.saga_id, lock.key)

    def problem_with_sender(self, submission: Submission) -> Problem | None:
        """Return why an approval cannot count, as far as that is known without validating its value."""
        terms, by = self.progress.terms, submission.verdict.by
        if terms.needs_names and not person_key(by):
            return Problem("conflict", f'An approval of {self.row.name} counts only if it says who gave it, in "by".')
        if terms.excludes(by):
            return Problem("conflict", f"{by} is excluded from approving {self.row.name}.")
        if terms.answer is None and submission.value is not None:
            return Problem("invalid", takes_no_value(self.row.name))
        return None

    def answer_for(self, submission: Submission, validated: ValidAnswer | None) -> ValidAnswer | None:
        """Return what a valid submission approves. Sending what the first approver sent approves their value."""
        first = self.progress.answer
        # The same input may give another value by now, if a validator reads the clock or a deploy changed the model.
        sent, first_sent = (digest(json.loads(text or "{}")) for text in (submission.value, self.progress.first_value))
        return first if first and validated and sent == first_sent else validated

    def problem_with_answer(self, submission: Submission, answer: ValidAnswer | None) -> Problem | None:
        """Return why an approval with this validated value cannot count."""
        if self.progress.terms.answer is not None and answer is None:
            return Problem("invalid", f"The approval {self.row.name} needs a value.")
        first = self.progress.answer
        if first and answer and not first.agrees_with(answer):
            names = ", ".join(self.progress.approved_by)
            return Problem("conflict", f"{names} approved another value. Approve that same value, or reject.")
        if not first and (changed := self.progress.changed_defaults(submission)):
            return Problem("invalid", f"The default of {', '.join(changed)} has changed. Check it, and approve again.")
        return None

    def has_counted(self, submission: Submission) -> bool:
        """Return whether this very decision has been recorded before."""
        verdict, row = submission.verdict, self.row
        if verdict.outcome != "approved":
            return verdict == Verdict(row.outcome, row.decided_by, row.reason) if row.outcome else False
        earlier = self.progress.approval_by(verdict.by)
        is_repeat = earlier is not None and earlier.submission.fingerprint == submission.fingerprint
        return is_repeat and row.outcome in (None, "approved")

    def count(self, submission: Submission, answer: ValidAnswer | None, *changes: Change) -> None:
        """Record a person's approval, and with the last one that is needed the decision."""
        approver = Approver(submission, answer, self._now.astimezone(UTC).isoformat())
        if self.progress.needed > 1:
            self.append("approver", approver, *changes)
            return
        self.append("approver", approver, is_last=False)
        approval_progress.allow_approval(self._connection, self.row.id)
        self.settle(submission.verdict, *changes)

    def settle(self, verdict: Verdict, *changes: Change) -> None:
        """Record the approval's decision."""
        self.row = record_decision(self._begin(DECISION + self.row.id), self.row.id, verdict, *changes)

    def append(self, kind: Kind, result: Any, *changes: Change, is_last: bool = True) -> None:
        """Record the approval's next journal entry, whose result is a dataclass."""
        commit = self._begin(progress_key(self.row.id, self.progress.length + 1))
        assert not commit.recorded, "the entries were read under the same lock"
        entry = Entry(kind, self.row.name, arguments=self.row.id, result=asdict(result))
        (commit.finish if is_last else commit.record_without_commit)(entry, changes)
        self.progress.add(kind, entry.result)

    def reply(self, *, counted: Submission | None = None, problem: Problem | None = None) -> Reply:
        """Return how the approval stands, with what became of the call's submission."""
        row, progress = self.row, self.progress
        is_open = row.outcome is None
        approval = replace(approval_in(row, self._now), decision=final_decision(row, progress))
        status = ApprovalStatus(
            approval if is_open else replace(approval, seconds_left=None),
            progress.terms.without_schema(),
            approved_by=list(progress.approved_by),
            counted=[approver.submission.fingerprint for approver in progress.approvers],
            first_value=progress.first_value if is_open else None,
            unchecked=progress.unchecked[0] if progress.unchecked and is_open else None,
            recorded=decision_for(row, progress, counted.verdict.by) if counted else None,
            problem=problem,
        )
        return Reply(asdict(status))

    def _begin(self, key: str) -> SagaCommit:
        return SagaCommit(self._connection, self._caller, self._saga, key)


def ask(connection: Connection, caller: CallingWorkflow, call: AskWithTermsCall) -> Reply:
    """Record that an approval is asked for, with its terms, unless it has been. Return how it stands now."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if cause := cause_against(commit, call):
        return Reply(cause=cause)
    if not commit.recorded:
        approval = LockedApproval(commit, caller, call.saga, record_request(commit, call, is_last=False), Progress())
        approval.append("terms", call.terms)
        return approval.reply()

    row = approvals.read(connection, caller.saga_id, commit.recorded.result)
    progress = approval_progress.read(connection, row.saga_id, row.id)
    if not (progress and progress.terms.has_same_rules(call.terms)):
        return Reply(cause=commit.mismatch(OTHER_TERMS))
    approval = LockedApproval(commit, caller, call.saga, row, progress)
    with reading(commit, call.saga, row.id):
        if progress.terms != call.terms and not row.outcome:
            approval.append("terms", call.terms)  # A deploy has changed the model, and the form must follow it.
    return approval.reply()


def submit(connection: Connection, caller: CallingWorkflow, call: SubmitCall) -> Reply:
    """Record one decision if it counts, and return how the approval stands and what became of the decision."""
    lock = SagaCommit(connection, caller, call.saga, DECISION + call.id)
    if cause := lock.stop_cause():
        return Reply(cause=cause)
    row = approvals.read(connection, caller.saga_id, call.id)
    progress = approval_progress.read(connection, row.saga_id, row.id)
    assert progress, "the workflow has asked for it with terms"
    approval = LockedApproval(lock, caller, call.saga, row, progress)
    with reading(lock, call.saga, row.id):
        return _submit(approval, call)


def _submit(approval: LockedApproval, call: SubmitCall) -> Reply:
    row, progress, submission = approval.row, approval.progress, call.submission
    is_stored = submission.number is not None
    if not is_stored and approval.has_counted(submission):
        return approval.reply(counted=submission)
    if row.outcome:
        return approval.reply(problem=Problem("conflict", already_decided(row.id, row.outcome, row.decided_by)))
    # What came through the page earlier goes first, even before the expiry. A stored submission is checked only once.
    if submission.number != (progress.unchecked[0].number if progress.unchecked else None):
        return approval.reply()
    if submission.verdict.outcome != "approved":
        approval.settle(submission.verdict)
        return approval.reply(counted=submission)

    invalid = Problem("invalid", call.invalid_because) if call.invalid_because else None
    answer = approval.answer_for(submission, call.answer)
    problem = approval.problem_with_sender(submission) or invalid or approval.problem_with_answer(submission, answer)
    if not (problem or progress.approval_by(submission.verdict.by)):
        approval.count(submission, answer)
    elif is_stored:
        approval.append("discarded", Discarded(submission, problem))
    return approval.reply(problem=problem) if problem else approval.reply(counted=submission)


def final_decision(row: ApprovalRow, progress: Progress) -> Decision | None:
    """Return the approval's decision with its value and its approvers, or `None` if it has no decision."""
    decision = decision_in(row)
    value = progress.answer.value if progress.answer and row.outcome == "approved" else None
    return decision and replace(decision, value=value, approved_by=progress.approved_by)


def decision_for(row: ApprovalRow, progress: Progress, by: str | None) -> Decision:
    """Return what to tell a person whose decision has counted: the final decision, or else that it is `pending`."""
    if decision := final_decision(row, progress):
        return decision
    approver = progress.approval_by(by)
    assert approver
    verdict, value = approver.submission.verdict, progress.answer and progress.answer.value
    return Decision(
        row.id, "pending", verdict.by, verdict.reason, approver.at, value, progress.approved_by, progress.needed
    )
