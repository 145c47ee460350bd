"""Close a saga, as completed or as undone."""

from collections.abc import Container
from typing import Literal

from sqlalchemy import Connection

from stepwell.definitions.changes import Change
from stepwell.errors import Cause, Refused
from stepwell.execution import lost_effects
from stepwell.execution.approvals import withdraw_open
from stepwell.execution.attention import add_problem, report_problem
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import CallsMade, CloseCall, Reply
from stepwell.store import journal
from stepwell.store.journal import Entry


def uncalled_step_key(key: str) -> str:
    """Return the attention key of a step that is off the workflow's path. Undoing the step clears it."""
    return f"undo:{key}"


def close(connection: Connection, caller: CallingWorkflow, call: CloseCall) -> Reply:
    """Close the saga. For one that is undone, the reply's result names what was undone and what could not be."""
    commit = SagaCommit(connection, caller, call.saga, f"saga:{call.status}")
    return _complete(commit, caller, call) if call.status == "completed" else _close_undone(commit, caller)


def _complete(commit: SagaCommit, caller: CallingWorkflow, call: CloseCall) -> Reply:
    saga_row = commit.saga_row
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    try:
        commit.inject_refusal()
    except Refused as refusal:
        return Reply(cause=refusal.as_cause())
    if unreached := lost_effects.unreached(saga_row.pending):
        lost_effects.reserve_unreached(commit.connection, caller, call.saga, unreached)
        return close(commit.connection, caller, call)
    # After a crash, the journal can be ahead of a workflow that then sees a signal and turns another way.
    uncalled = []
    if call.path and call.path.without(saga_row.calls):
        standing = journal.undoable_entries(commit.connection, saga_row.id, None, limit=None)
        uncalled = call.path.without(step.key for step in reversed(standing))
    problems = {
        uncalled_step_key(key): f"{key} stands, but the workflow completed by another path." for key in uncalled
    }
    _prepare_end(
        commit,
        "completed",
        [add_problem(saga_row, key, problem) for key, problem in problems.items()],
        keeping=problems,
    )
    SagaCommit.finish_all([commit])
    for problem in problems.values():
        report_problem(caller, problem)
    return Reply()


def prepare_completion(commit: SagaCommit, path: CallsMade) -> bool:
    """Prepare the saga's completion in its last step's commit. Return false if `close` has to do it instead."""
    try:
        commit.inject_refusal()
    except Refused:
        return False
    if path.without(commit.saga_row.calls) or lost_effects.unreached(commit.saga_row.pending):
        return False
    _prepare_end(commit, "completed", [])
    return True


def _close_undone(commit: SagaCommit, caller: CallingWorkflow) -> Reply:
    connection, saga_row = commit.connection, commit.saga_row
    if cause := commit.ownership_error():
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
