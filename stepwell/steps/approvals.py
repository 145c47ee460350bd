"""Record that an approval was asked for, and how it was decided."""

from dataclasses import asdict
from datetime import UTC, datetime, timedelta

from sqlalchemy import Connection

from stepwell.events import ApprovalDecided, ApprovalRequested
from stepwell.protocol import DECISION, Approval, ApprovalReply, AskCall, DecideCall, Decision, Verdict, is_approval
from stepwell.steps.changes import Change, outbox_row
from stepwell.steps.commit import Caller, Commit
from stepwell.store import approvals
from stepwell.store.approvals import ApprovalRow
from stepwell.store.journal import Entry
from stepwell.values import as_text, digest


def ask(connection: Connection, caller: Caller, call: AskCall) -> ApprovalReply:
    commit = Commit(connection, caller, call.saga, call.key)
    head = commit.head
    if cause := commit.barrier():
        return ApprovalReply(cause=cause)
    subject_digest = digest(call.subject)
    if commit.recorded:
        if commit.recorded.arguments != subject_digest:
            return ApprovalReply(cause=commit.mismatch("another subject"))
        return _reply(approvals.read(connection, head.id, commit.recorded.result), head.now)

    # The id is made from the subject, so a decision that names it cannot count for anything else.
    approval_id = digest([head.id, call.key, subject_digest]).removeprefix("sha256:")[:16]
    row = ApprovalRow(
        saga_id=head.id,
        id=approval_id,
        key=call.key,
        name=call.name,
        subject=as_text(call.subject),
        subject_digest=subject_digest,
        takes_unnamed=call.takes_unnamed and not approvals.any_asked(connection, head.id),
        requested_at=head.now,
        expires_at=None if call.timeout_seconds is None else head.now + timedelta(seconds=call.timeout_seconds),
    )
    approvals.insert(connection, row)
    head.pending[row.id] = row.name
    event = ApprovalRequested(
        saga_id=head.id, approval_id=row.id, name=row.name, subject_digest=subject_digest, expires_at=row.expires_at
    )
    commit.finish(Entry("approval", row.name, arguments=subject_digest, result=row.id), [outbox_row(event, head.id)])
    return _reply(row, head.now)


def decide(connection: Connection, caller: Caller, call: DecideCall) -> ApprovalReply:
    """Answers with the decision that stands, which is an earlier one if there was one."""
    commit = Commit(connection, caller, call.saga, DECISION + call.id)
    head = commit.head
    if cause := commit.barrier():
        return ApprovalReply(cause=cause)
    if commit.recorded:
        return _reply(approvals.read(connection, head.id, call.id), head.now)
    return _reply(record_decision(commit, call.id, call.verdict), head.now)


def record_decision(commit: Commit, approval_id: str, verdict: Verdict, *also: Change) -> ApprovalRow:
    head = commit.head
    [row] = approvals.settle(commit.connection, head.id, [approval_id], verdict, head.now)
    del head.pending[row.id]
    commit.finish(Entry("decision", row.name, arguments=row.id, result=asdict(verdict)), [_announce(row), *also])
    return row


def withdraw_open(commit: Commit) -> list[Change]:
    """End the approvals that a saga is leaving behind, and give the events that say so."""
    head = commit.head
    ids = [pending for pending in head.pending if is_approval(pending)]
    head.pending = {pending: name for pending, name in head.pending.items() if not is_approval(pending)}
    rows = approvals.settle(commit.connection, head.id, ids, Verdict("withdrawn"), head.now) if ids else []
    return [_announce(row) for row in rows]


def _announce(row: ApprovalRow) -> Change:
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
    # A withdrawal is no answer: a run that repeats a completed saga stops waiting where the first one did.
    if row.outcome and row.outcome != "withdrawn" and row.decided_at:
        return Decision(row.id, row.outcome, row.decided_by, row.reason, row.decided_at.astimezone(UTC).isoformat())
    return None


def _reply(row: ApprovalRow, now: datetime) -> ApprovalReply:
    seconds_left = max(0.0, (row.expires_at - now).total_seconds()) if row.expires_at else None
    return ApprovalReply(Approval(row.id, row.name, row.takes_unnamed, seconds_left, decision_in(row)))
