"""Record an approval's decision without Temporal or a worker. An outbox event then wakes the workflow."""

from uuid import uuid4

from sqlalchemy import Connection

from stepwell.errors import NotFound, SetupError
from stepwell.execution.approvals import decision_in, record_decision
from stepwell.execution.commit import SagaCommit
from stepwell.execution.requests import wakeup_event
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.ops.history import storable_id
from stepwell.protocol.keys import DECISION
from stepwell.protocol.messages import Decision, SagaRef, Verdict
from stepwell.store import approvals
from stepwell.text.escaping import printable


def decide(
    connection: Connection,
    runtime: WorkerRuntime,
    saga_id: str,
    approval_id: str,
    approved: bool,
    by: str,
    reason: str | None,
) -> Decision:
    """Commit a decision and return it. Repeating the same decision returns the first record."""
    saga_id, approval_id = storable_id(saga_id), printable(approval_id.strip().lower(), 100)
    if not approvals.find(connection, saga_id, approval_id):
        raise NotFound(f"{printable(saga_id)} has no approval {approval_id}.")
    commit = SagaCommit(
        connection, CallingWorkflow(runtime, saga_id, "", str(uuid4())), SagaRef(), DECISION + approval_id
    )
    if cause := commit.ownership_error():
        raise SetupError(cause.detail)
    row = approvals.read(connection, saga_id, approval_id)
    verdict = Verdict("approved" if approved else "rejected", printable(by, 200), printable(reason or "") or None)
    if row.outcome and (row.outcome, row.decided_by, row.reason) != (verdict.outcome, verdict.by, verdict.reason):
        who = f" by {row.decided_by}" if row.decided_by else ""
        raise SetupError(f"The approval {row.id} was already {row.outcome}{who}, which cannot be changed.")
    if not row.outcome:
        if row.expires_at and row.expires_at <= commit.saga_row.now:
            raise SetupError(f"The approval {row.id} has expired.")
        row = record_decision(commit, row.id, verdict, wakeup_event(saga_id, commit.key))
    decision = decision_in(row)
    assert decision
    return decision
