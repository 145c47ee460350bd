"""Record that an approval was asked for, and how it was decided."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection

from stepwell.definitions.builtin_events import ApprovalDecided, ApprovalRequested
from stepwell.definitions.changes import Change, outbox_row
from stepwell.errors import Cause
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import DECISION, is_approval, progress_key, scope_in
from stepwell.protocol.messages import Approval, ApprovalReply, AskCall, DecideCall, Decision, SagaRef, Verdict
from stepwell.protocol.values import as_text, digest
from stepwell.store import approval_waits, approvals, journal, scopes
from stepwell.store.approvals import ApprovalRow
from stepwell.store.journal import Entry

OTHER_TERMS = "another `approvers`, `exclude` or `answer`"


def ask(connection: Connection, caller: CallingWorkflow, call: AskCall) -> ApprovalReply:
    """Record that an approval is asked for, unless it has been, and return how it stands now."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    saga_row = commit.saga_row
    if cause := cause_against(commit, call):
        return ApprovalReply(cause=cause)
    if not commit.recorded:
        return _reply(record_request(commit, call), saga_row.now)
    if journal.has(connection, saga_row.id, progress_key(commit.recorded.result, 1)):
        return ApprovalReply(cause=commit.mismatch(OTHER_TERMS))
    with reading(commit, call.saga, commit.recorded.result):
        return _reply(approvals.read(connection, saga_row.id, commit.recorded.result), saga_row.now)


@contextmanager
def reading(commit: SagaCommit, saga: SagaRef, approval_id: str) -> Iterator[None]:
    """Record that the workflow is told how an approval stands, even if the block has nothing else to commit."""
    # This comes first, while the saga is locked, so that no decision can slip in and be taken as read.
    if saga.message_id:
        approval_waits.mark_handler_waiting(commit.connection, commit.saga_row.id, approval_id)
    has_changed = saga.message_id or approval_waits.clear(commit.connection, commit.saga_row.id, approval_id)
    yield
    if has_changed:
        commit.connection.commit()


def cause_against(commit: SagaCommit, call: AskCall) -> Cause | None:
    """Return why the approval may not be asked for, or `None` if it may."""
    if cause := commit.stop_cause():
        return cause
    if commit.recorded and commit.recorded.arguments != digest(call.subject):
        return commit.mismatch("another subject")
    return None


def record_request(commit: SagaCommit, call: AskCall, *, is_last: bool = True) -> ApprovalRow:
    """Record a new approval with its event. Without `is_last`, the transaction stays open for its terms."""
    connection, saga_row, subject_digest = commit.connection, commit.saga_row, digest(call.subject)
    # The id is made from the subject, so a decision that names it cannot count for anything else.
    approval_id = digest([saga_row.id, call.key, subject_digest]).removeprefix("sha256:")[:16]
    row = ApprovalRow(
        saga_id=saga_row.id,
        id=approval_id,
        key=call.key,
        name=call.name,
        subject=as_text(call.subject),
        subject_digest=subject_digest,
        takes_unnamed=call.takes_unnamed and not approvals.any_requested(connection, saga_row.id),
        requested_at=saga_row.now,
        expires_at=None if call.timeout_seconds is None else saga_row.now + timedelta(seconds=call.timeout_seconds),
    )
    approvals.insert(connection, row)
    if call.saga.message_id:
        approval_waits.mark_handler_waiting(connection, saga_row.id, row.id)
    saga_row.pending[row.id] = row.name
    event = ApprovalRequested(
        saga_id=saga_row.id, approval_id=row.id, name=row.name, subject_digest=subject_digest, expires_at=row.expires_at
    )
    entry = Entry("approval", row.name, arguments=subject_digest, result=row.id)
    (commit.finish if is_last else commit.record_without_commit)(entry, [outbox_row(event, saga_row.id)])
    return row


def decide(connection: Connection, caller: CallingWorkflow, call: DecideCall) -> ApprovalReply:
    """Record a decision, unless there is one, and return the decision that counts."""
    commit = SagaCommit(connection, caller, call.saga, DECISION + call.id)
    saga_row = commit.saga_row
    if cause := commit.stop_cause():
        return ApprovalReply(cause=cause)
    if commit.recorded:
        with reading(commit, call.saga, call.id):
            return _reply(approvals.read(connection, saga_row.id, call.id), saga_row.now)
    return _reply(record_decision(commit, call.id, call.verdict), saga_row.now)


def record_decision(commit: SagaCommit, approval_id: str, verdict: Verdict, *more_changes: Change) -> ApprovalRow:
    """Commit a decision with its event, and return the approval's row."""
    saga_row = commit.saga_row
    [row] = approvals.settle(commit.connection, saga_row.id, [approval_id], verdict, saga_row.now)
    del saga_row.pending[row.id]
    commit.finish(
        Entry("decision", row.name, arguments=row.id, result=asdict(verdict)), [_decided_event(row), *more_changes]
    )
    return row


def withdraw_open(commit: SagaCommit) -> list[Change]:
    """Withdraw the approvals that the commit's scope leaves open as it ends, and return the events that say so."""
    connection, saga_row = commit.connection, commit.saga_row
    ids = [pending for pending in saga_row.pending if is_approval(pending)]
    if ids and saga_row.format > 1 and not saga_row.has_ended:
        family = scopes.family(connection, saga_row.id, commit.scope_key)
        ids = [one for one in ids if scope_in(approvals.read(connection, saga_row.id, one).key) in family]
    saga_row.pending = {pending: name for pending, name in saga_row.pending.items() if pending not in ids}
    rows = approvals.settle(commit.connection, saga_row.id, ids, Verdict("withdrawn"), saga_row.now) if ids else []
    return [_decided_event(row) for row in rows]


def _decided_event(row: ApprovalRow) -> Change:
    assert row.outcome and row.decided_at
    event = ApprovalDecided(
        saga_id=row.saga_id,
        approval_id=row.id,
        name=row.name,
        outcome=row.outcome,
        by=row.decided_by,
        reason=row.reason,
        at=row.decided_at,
    )
    return outbox_row(event, row.saga_id)


def decision_in(row: ApprovalRow) -> Decision | None:
    """Return the approval's decision, or `None` if nobody has decided."""
    # A withdrawal is no answer: a run that repeats a completed saga stops waiting where the first one did.
    if row.outcome and row.outcome != "withdrawn" and row.decided_at:
        return Decision(row.id, row.outcome, row.decided_by, row.reason, row.decided_at.astimezone(UTC).isoformat())
    return None


def approval_in(row: ApprovalRow, now: datetime) -> Approval:
    """Return an approval as its workflow sees it."""
    seconds_left = max(0.0, (row.expires_at - now).total_seconds()) if row.expires_at else None
    return Approval(row.id, row.name, row.takes_unnamed, seconds_left, decision_in(row))


def _reply(row: ApprovalRow, now: datetime) -> ApprovalReply:
    return ApprovalReply(approval_in(row, now))
