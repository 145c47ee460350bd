"""Find the approvals that people gave and no call of `Saga.approval` returned, so that nothing has acted on them."""

from stepwell.execution.commit import SagaCommit
from stepwell.protocol.approvals import approval_call
from stepwell.protocol.keys import in_scope, numbered_key, scope_in, without_scope
from stepwell.protocol.messages import CallsMade
from stepwell.store import approval_waits, approvals, journal
from stepwell.store.approvals import ApprovalRow


def unreceived_approvals(commit: SagaCommit, path: CallsMade) -> dict[str, str]:
    """Return a problem for each such approval in the scope that is completing, by the approval's journal key."""
    connection, saga_row, scope = commit.connection, commit.saga_row, commit.scope_key
    # A saga whose every commit was a step has no approvals, and is spared the query.
    has_only_steps = saga_row.format == 1 and saga_row.seq <= len(saga_row.calls)
    unread = [] if has_only_steps else approval_waits.approved_and_unread(connection, saga_row.id)
    # An older worker reads a decision without saying so, so the workflow's own word comes first.
    rows = [row for row in unread if scope_in(row.key) == scope and not _was_asked_for(row, path)]
    for key in path.interrupted_approvals:
        if journal.has(connection, saga_row.id, key):
            rows.append(approvals.read(connection, saga_row.id, journal.read(connection, saga_row.id, key).result))
    return {
        row.key: f"{row.key} was approved, but the workflow had stopped waiting for it and did not act on it."
        for row in rows
        if row.outcome == "approved"
    }


def _was_asked_for(row: ApprovalRow, path: CallsMade) -> bool:
    """Return whether the approval is among the calls that the workflow has counted. A handler's own are not."""
    name, scope = approval_call(row.name), scope_in(row.key)
    numbered = (in_scope(scope, numbered_key(name, number + 1)) for number in range(path.counts.get(name, 0)))
    return without_scope(row.key) in path.given or row.key in numbered
