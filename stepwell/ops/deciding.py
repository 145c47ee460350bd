"""Record an approval's decision without Temporal or a worker. An outbox event then wakes the workflow.

A value is the exception, because only the workflow has its model. It is stored, and counts once the workflow has
validated it.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from uuid import uuid4

from sqlalchemy import Connection

from stepwell.errors import InvalidValue, NotFound, SetupError
from stepwell.execution.approvals import decision_in, record_decision
from stepwell.execution.approvers import LockedApproval, decision_for
from stepwell.execution.commit import SagaCommit
from stepwell.execution.requests import wakeup_event
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.ops.answer_fields import check_against_schema
from stepwell.ops.history import storable_id
from stepwell.protocol.answer_instances import as_input
from stepwell.protocol.answers import AnyAnswer, validate_answer, value_as_text
from stepwell.protocol.approvals import MAX_NAME_LENGTH, Problem, Submission, takes_no_value
from stepwell.protocol.keys import DECISION, scope_in
from stepwell.protocol.messages import Decision, SagaRef, Verdict
from stepwell.protocol.values import as_text
from stepwell.store import approval_progress, approval_waits, approvals
from stepwell.store.approvals import ApprovalRow
from stepwell.text.escaping import printable
from stepwell.timing.polling import poll

# How long a caller waits for the workflow to validate a value, before it is told that the value is only stored.
VALIDATION_WAIT_SECONDS = 5.0
MAX_UNCHECKED = 100


@dataclass(frozen=True)
class Decided:
    """What came of a person's decision."""

    decision: Decision
    has_terms: bool
    submission_number: int | None = None
    """Set while the value waits for the workflow."""


async def decide(
    runtime: WorkerRuntime,
    saga_id: str,
    approval_id: str,
    *,
    approved: bool,
    by: str,
    reason: str | None,
    value: object = None,
    wake: Callable[[str, str], Awaitable[None]] | None = None,
) -> Decided:
    """Commit a decision, and say what came of it. Repeating the same decision returns the first record.

    `wake` is given the saga's id and a wake-up signal's argument, so that it can be quicker than a relay.

    Raises:
        InvalidValue: The approval does not take this value.
        SetupError: The decision does not count for another reason.
    """
    saga_id, approval_id = storable_id(saga_id), printable(approval_id.strip().lower(), 100)
    by, reason = printable(by, MAX_NAME_LENGTH), printable(reason or "") or None
    if approved:
        submission = Submission(Verdict("approved", by, reason), value_as_text(as_input(value)))
    else:
        submission = Submission(Verdict("rejected", by, reason))

    run = partial(run_transaction, runtime.database)
    decided: Decided = await run(lambda connection: _record(connection, runtime, saga_id, approval_id, submission))
    if wake and decided.has_terms:
        await wake(saga_id, DECISION + approval_id)
    if (number := decided.submission_number) is None:
        return decided
    find = partial(_find_validated, saga_id=saga_id, approval_id=approval_id, number=number, by=by)
    return await poll(lambda: run(find), every=0.1, within=VALIDATION_WAIT_SECONDS) or decided


def _record(
    connection: Connection, runtime: WorkerRuntime, saga_id: str, approval_id: str, submission: Submission
) -> Decided:
    if not (found := approvals.find(connection, saga_id, approval_id)):
        raise NotFound(f"{printable(saga_id)} has no approval {approval_id}.")
    saga = SagaRef(scope=scope_in(found.key))
    caller = CallingWorkflow(runtime, saga_id, "", str(uuid4()), scope=saga.scope)
    commit = SagaCommit(connection, caller, saga, DECISION + approval_id)
    if cause := commit.ownership_error():
        raise SetupError(cause.detail)
    row = approvals.read(connection, saga_id, approval_id)
    if not row.outcome and submission.verdict.outcome == "approved":
        if approval_waits.handler_is_gone(connection, saga_id, approval_id):
            raise SetupError(
                f"Nothing would act on the approval {row.id}, because a recovery cut off the handler that asked for "
                "it. If that was an update, send it again with the same id. Otherwise reject the approval."
            )
        approval_waits.mark_unread(connection, saga_id, approval_id)
    if progress := approval_progress.read(connection, saga_id, approval_id):
        return _record_with_terms(commit, LockedApproval(commit, caller, saga, row, progress), submission)

    verdict = submission.verdict
    if submission.value is not None:
        raise InvalidValue(takes_no_value(row.name))
    if (row.outcome, row.decided_by, row.reason) != (verdict.outcome, verdict.by, verdict.reason):
        _require_open(commit, row)
        row = record_decision(commit, row.id, verdict, wakeup_event(saga_id, commit.key))
    decision = decision_in(row)
    assert decision
    return Decided(decision, has_terms=False)


def _record_with_terms(lock: SagaCommit, approval: LockedApproval, submission: Submission) -> Decided:
    progress, verdict = approval.progress, submission.verdict
    if not approval.has_counted(submission):
        _require_open(lock, approval.row)
        wakeup = wakeup_event(approval.row.saga_id, lock.key)
        if verdict.outcome == "rejected":
            approval.settle(verdict, wakeup)
        elif problem := approval.problem_with_sender(submission):
            raise _error_for(problem)
        elif progress.terms.answer is None:
            approval.count(submission, None, wakeup)
        elif progress.terms.takes_any_value:
            value = submission.value or as_text(progress.terms.answer["default"])
            approval.count(submission, validate_answer(AnyAnswer, value), wakeup)
        else:
            return _store_for_validation(lock, approval, submission)
    return Decided(decision_for(approval.row, progress, verdict.by), has_terms=True)


def _store_for_validation(lock: SagaCommit, approval: LockedApproval, submission: Submission) -> Decided:
    row, progress, verdict = approval.row, approval.progress, submission.verdict
    stored = next((one for one in progress.unchecked if one.fingerprint == submission.fingerprint), None)
    if stored is None:
        check_against_schema(progress.terms, submission.value)
        if len(progress.unchecked) >= MAX_UNCHECKED:
            raise SetupError(f"{MAX_UNCHECKED} values wait for the workflow to validate them. Try again once it has.")
        approval.append("submission", submission, wakeup_event(row.saga_id, lock.key))
        stored = progress.unchecked[-1]
    at = lock.saga_row.now.astimezone(UTC).isoformat()
    decision = Decision(
        row.id, "submitted", verdict.by, verdict.reason, at, None, progress.approved_by, progress.needed
    )
    return Decided(decision, has_terms=True, submission_number=stored.number)


def _find_validated(connection: Connection, saga_id: str, approval_id: str, number: int, by: str) -> Decided | None:
    """Return what came of a stored value, or `None` if the workflow has yet to validate it."""
    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    row = approvals.find(connection, saga_id, approval_id)
    progress = approval_progress.read(connection, saga_id, approval_id)
    if not (row and progress):
        return None  # The saga has been archived since.
    if any(submission.number == number for submission in progress.unchecked):
        if row.outcome:
            raise _too_late(row)
        return None
    for discarded in progress.discarded:
        if discarded.submission.number == number and discarded.problem:
            raise _error_for(discarded.problem)
    if not progress.approval_by(by):
        return None  # A failover has lost the submission.
    return Decided(decision_for(row, progress, by), has_terms=True)


def _require_open(commit: SagaCommit, row: ApprovalRow) -> None:
    if row.outcome:
        raise _too_late(row)
    if row.expires_at and row.expires_at <= commit.saga_row.now:
        raise SetupError(f"The approval {row.id} has expired.")


def _too_late(row: ApprovalRow) -> SetupError:
    who = f" by {row.decided_by}" if row.decided_by else ""
    return SetupError(f"The approval {row.id} was already {row.outcome}{who}, which cannot be changed.")


def _error_for(problem: Problem) -> SetupError:
    return InvalidValue(problem.message) if problem.kind == "invalid" else SetupError(problem.message)
