"""Checkpoints for progress that has no transaction of its own."""

from collections.abc import Container
from typing import Literal

from sqlalchemy import Connection

from stepwell.definitions.changes import Change
from stepwell.errors import Cause, Refused
from stepwell.execution import lost_effects
from stepwell.execution.approvals import withdraw_open
from stepwell.execution.attention import announce, mark
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.state import apply_updates
from stepwell.protocol.messages import CloseCall, ConfirmCall, Path, Reply, StateCall
from stepwell.protocol.names import CONFIRM
from stepwell.store import journal
from stepwell.store.journal import Entry


def read_state(connection: Connection, caller: CallingWorkflow, call: StateCall) -> Reply:
    """Recorded, so that a later run reads what the first one did, and takes the same path."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if cause := commit.barrier():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply(commit.recorded.result)
    # With its defaults, or a factory would make another value in each run of the workflow.
    state = apply_updates(caller.runtime.registry.state(call.saga.state), commit.saga_row.state, [])
    commit.finish(Entry("state", "read", result=state), state=state)
    return Reply(state)


def confirm(connection: Connection, caller: CallingWorkflow, call: ConfirmCall) -> Reply:
    """Commits nothing: the claim alone checks the call's known checkpoints."""
    SagaCommit(connection, caller, call.saga, CONFIRM)
    return Reply()


def stray_key(key: str) -> str:
    """The mark on a step that the workflow did not take. Undoing the step clears it."""
    return f"undo:{key}"


def close(connection: Connection, caller: CallingWorkflow, call: CloseCall) -> Reply:
    """For a saga that is undone, the result names what was undone and what stands."""
    commit = SagaCommit(connection, caller, call.saga, f"saga:{call.status}")
    return _complete(commit, caller, call) if call.status == "completed" else _close_undone(commit, caller)


def _complete(commit: SagaCommit, caller: CallingWorkflow, call: CloseCall) -> Reply:
    saga_row = commit.saga_row
    if cause := commit.barrier():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    try:
        commit.may_be_refused()
    except Refused as refusal:
        return Reply(cause=refusal.as_cause())
    if orphans := lost_effects.unreached(saga_row.pending):
        lost_effects.adopt_orphans(commit.connection, caller, call.saga, orphans)
        return close(commit.connection, caller, call)
    # After a crash, the journal can be ahead of a workflow that then sees a signal and turns another way.
    strays = []
    if call.path and call.path.without(saga_row.calls):
        standing = journal.undoable_entries(commit.connection, saga_row.id, None, limit=None)
        strays = call.path.without(step.key for step in reversed(standing))
    problems = {stray_key(key): f"{key} stands, but the workflow completed by another path." for key in strays}
    _prepare_end(
        commit, "completed", [mark(saga_row, key, problem) for key, problem in problems.items()], keeping=problems
    )
    SagaCommit.finish_all([commit])
    for problem in problems.values():
        announce(caller, problem)
    return Reply()


def prepare_completion(commit: SagaCommit, path: Path) -> bool:
    """For a commit that it shares with the last step. False in all but the plain case: `close` has the rest."""
    try:
        commit.may_be_refused()
    except Refused:
        return False
    if path.without(commit.saga_row.calls) or lost_effects.unreached(commit.saga_row.pending):
        return False
    _prepare_end(commit, "completed", [])
    return True


def _close_undone(commit: SagaCommit, caller: CallingWorkflow) -> Reply:
    connection, saga_row = commit.connection, commit.saga_row
    if cause := commit.foreign():
        return Reply(cause=cause)
    report = journal.undo_report(connection, saga_row.id)
    if commit.recorded:
        return Reply(report)
    if journal.undoable_entries(connection, saga_row.id, caller.runtime.registry.undoable, limit=1):
        problems = "; ".join(problem for key, problem in saga_row.attention.items() if key.startswith("undo:"))
        message = f"{saga_row.id} needs attention: it could not be fully undone after {saga_row.cause}. {problems}"
        return Reply(report, Cause("failed", "NeedsAttention", message))
    _prepare_end(commit, "undone", [])
    SagaCommit.finish_all([commit])
    return Reply(report)


def _prepare_end(
    commit: SagaCommit, status: Literal["completed", "undone"], events: list[Change], keeping: Container[str] = ()
) -> None:
    saga_row = commit.saga_row
    saga_row.status = status
    saga_row.attention = {
        key: problem for key, problem in saga_row.attention.items() if key in keeping or key.startswith("late:")
    }
    commit.prepare(Entry("saga", status), [*withdraw_open(commit), *events])
