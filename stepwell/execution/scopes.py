"""Open a scope. `completion.py` and `undo.py` end it, as they do a saga."""

from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import REPLAYED, OpenScopeCall, Reply, scope_reused
from stepwell.store import scopes
from stepwell.store.journal import Entry
from stepwell.store.scopes import ScopeRow


def open_scope(connection: Connection, caller: CallingWorkflow, call: OpenScopeCall) -> Reply:
    """Record the scope unless an earlier run has, and return its status."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    saga_row, parent, message_id = commit.saga_row, call.saga.scope, call.saga.message_id
    # Only the scopes around it fence the opening. An undone scope is entered again, to end as it did before.
    commit.scope_key = parent
    if cause := commit.stop_cause():
        return Reply(cause=cause)

    # A row without an opening has been put back after a failover.
    scope = saga_row.scopes.setdefault(call.scope, ScopeRow(call.scope))
    if commit.recorded:
        is_replayed = scope.status in ("undoing", "undone") and scopes.standing_in(connection, saga_row.id, scope.key)
        return Reply(REPLAYED if is_replayed else scope.status, _conflict(scope, call))
    scope.parent, scope.is_final, scope.message_id = parent, call.is_final, message_id
    saga_row.format = 2
    if message_id and not parent:
        saga_row.handler_scopes[scope.key] = message_id
    commit.scope_key = scope.key
    commit.finish(Entry("scope", "opened", arguments=scope.as_opened()))
    return Reply(scope.status)


def _conflict(scope: ScopeRow, call: OpenScopeCall) -> Cause | None:
    """Return why the recorded scope is not the one that the call means, or `None` if the call only repeats it."""
    was_ended_by_caller = scope.number is not None and scope.number <= call.ended_before
    if was_ended_by_caller or (scope.parent, scope.message_id) != (call.saga.scope, call.saga.message_id):
        return scope_reused(scope.key)
    if scope.is_final != call.is_final:
        problem = f"The scope {scope.key} was opened with final={scope.is_final}. Use workflow.patched for the change."
        return Cause("failed", "ArgumentMismatch", problem)
    return None
