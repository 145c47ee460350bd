"""Close a scope or the whole saga, as completed or as undone."""

from collections.abc import Container
from typing import Literal

from sqlalchemy import Connection

from stepwell.definitions.changes import Change
from stepwell.errors import Cause, Refused
from stepwell.execution import lost_effects
from stepwell.execution.approvals import withdraw_open
from stepwell.execution.attention import add_problem, ask_for_attention, report_problem
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.unreceived_approvals import unreceived_approvals
from stepwell.protocol.keys import is_graph_run, scope_in, status_key
from stepwell.protocol.messages import CallsMade, CloseCall, Reply
from stepwell.protocol.values.notes import Notes
from stepwell.store import journal, scopes
from stepwell.store.journal import Entry
from stepwell.store.scopes import ScopeRow


def uncalled_step_key(key: str) -> str:
    """Return the attention key of a step that is off the workflow's path. Undoing the step clears it."""
    return f"undo:{key}"


def close(connection: Connection, caller: CallingWorkflow, call: CloseCall) -> Reply:
    """Close the call's scope. For a saga that is undone, the reply's result names what was and what could not be."""
    commit = SagaCommit(connection, caller, call.saga, status_key(call.saga.scope, call.status))
    reply = _complete(commit, caller, call) if call.status == "completed" else _close_undone(commit, caller, call)
    if call.number and commit.recorded and not reply.cause:
        scopes.renumber(connection, caller.saga_id, commit.scope_key, call.number)
        connection.commit()
    return reply


def _complete(commit: SagaCommit, caller: CallingWorkflow, call: CloseCall) -> Reply:
    connection, saga_row = commit.connection, commit.saga_row
    if commit.recorded and isinstance(commit.scope, ScopeRow) and commit.scope.is_final:
        return Reply(cause=commit.ownership_error())  # It stands, even if what is around it has been fenced since.
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    try:
        commit.inject_refusal()
    except Refused as refusal:
        return Reply(cause=refusal.as_cause())
    inner = scopes.unfinished_in(connection, saga_row.id, commit.scope_key) if saga_row.format > 1 else []
    if unfinished := [key for key in inner if key not in call.not_undoable]:
        return Reply(unfinished=unfinished)
    if unreached := lost_effects.unreached_in(connection, saga_row, commit.scope_key):
        lost_effects.reserve_unreached(connection, caller, call.saga, unreached)
        return close(connection, caller, call)

    problems = {
        uncalled_step_key(key): f"{key} stands, but the workflow completed by another path."
        for key in (_uncalled_steps(commit, call.path, call.saga.message_id) if call.path else ())
    }
    problems |= unreceived_approvals(commit, call.path) if call.path else {}
    events: list[Change] = [add_problem(saga_row, key, problem) for key, problem in problems.items()]
    _end(commit, call, events, keeping=problems)
    for problem in problems.values():
        report_problem(caller, problem)
    return Reply()


def _uncalled_steps(commit: SagaCommit, path: CallsMade, message_id: str | None) -> list[str]:
    """Return the keys of the scope's steps that stand although the workflow has not called them, oldest first.

    After a crash, the journal can be ahead of a workflow that then sees a signal and turns another way.
    """
    connection, saga_row, scope = commit.connection, commit.saga_row, commit.scope_key
    if saga_row.format == 1 and not path.without(saga_row.calls):
        return []
    # The scopes inside one that a handler began are that handler's too.
    has_own_scopes = saga_row.format > 1 and not (scope and message_id)
    off_path = scopes.off_path_in(connection, saga_row.id, scope, path.scopes_ended) if has_own_scopes else set()
    entries = journal.undoable_entries(connection, saga_row.id, None, scope=None if off_path else scope, limit=None)
    standing = [step.key for step in reversed(entries)]
    uncalled = set(path.without(key for key in standing if scope_in(key) == scope))
    # No later run is given a handler's message again, so what the handler did is on every path. A graph's calls are
    # not the workflow's, and its run has compared them with the journal itself.
    uncalled = {key for key in uncalled if not is_graph_run(key)}
    uncalled -= {key for key in uncalled if {"message", "node"} & set(_notes_of(commit, key))}
    return [key for key in standing if key in uncalled or scope_in(key) in off_path]


def _notes_of(commit: SagaCommit, key: str) -> Notes:
    return journal.read(commit.connection, commit.saga_row.id, key).notes or {}


def prepare_completion(commit: SagaCommit, path: CallsMade | None) -> bool:
    """Prepare the saga's completion in its last step's commit. Return false if `close` has to do it instead.

    There is no `path` for a saga that is nothing but one round of a graph.
    """
    saga_row = commit.saga_row
    try:
        commit.inject_refusal()
    except Refused:
        return False
    if lost_effects.unreached(saga_row.pending):
        return False
    if path and (saga_row.format > 1 or path.without(saga_row.calls) or unreceived_approvals(commit, path)):
        return False
    _prepare_end(commit, "completed", [])
    return True


def _close_undone(commit: SagaCommit, caller: CallingWorkflow, call: CloseCall) -> Reply:
    connection, saga_row, scope_key = commit.connection, commit.saga_row, commit.scope_key
    if cause := commit.ownership_error():
        return Reply(cause=cause)
    report = None if scope_key else journal.undo_report(connection, saga_row.id)
    if commit.recorded:
        return Reply(report, _skipped_finals(commit, call))
    going_forward = scopes.going_forward(connection, saga_row.id, scope_key) if saga_row.format > 1 else []
    undoable = caller.runtime.registry.undoable
    if going_forward or journal.undoable_entries(connection, saga_row.id, undoable, scope=scope_key, limit=1):
        problems = [problem for key, problem in saga_row.attention.items() if key.startswith("undo:")]
        for key in going_forward:
            problems.append(problem := f"The scope {key} is past a point of no return, and has not completed.")
            connection.rollback()
            ask_for_attention(connection, caller, call.saga, status_key(key, "completed"), problem)
        message = f"it could not be fully undone after {commit.scope.cause}. {'; '.join(problems)}"
        return Reply(
            report, Cause("failed", "NeedsAttention", f"{commit.name_of(commit.scope)} needs attention: {message}")
        )
    _end(commit, call, [])
    return Reply(report)


def _skipped_finals(commit: SagaCommit, call: CloseCall) -> Cause | None:
    """Return why a run may not go on, if it leaves an undone scope without having passed the final scopes in it."""
    if not (call.number and call.path):
        return None
    standing = scopes.standing_in(commit.connection, commit.saga_row.id, commit.scope_key)
    ended = call.path.scopes_ended
    if not (
        skipped := [key for key, number in standing.items() if not number or number == call.number or number > ended]
    ):
        return None
    problem = f"An earlier run undid the scope {commit.scope_key}, and this run has left it before it reached"
    risk = "which stands. Going on could repeat that work, so the saga stays open and nothing is undone."
    return Cause("stopped", "ScopeSkipped", f"{problem} the final scope {skipped[0]} inside it, {risk}")


def _end(commit: SagaCommit, call: CloseCall, events: list[Change], keeping: Container[str] = ()) -> None:
    if call.number:
        scopes.renumber(commit.connection, commit.saga_row.id, commit.scope_key, call.number)
    _prepare_end(commit, call.status, events, keeping)
    SagaCommit.finish_all([commit])


def _prepare_end(
    commit: SagaCommit, status: Literal["completed", "undone"], events: list[Change], keeping: Container[str] = ()
) -> None:
    saga_row, scope = commit.saga_row, commit.scope
    scope.status = status
    if isinstance(scope, ScopeRow):
        scope.ended_at = saga_row.now
        saga_row.handler_scopes.pop(scope.key, None)
    if saga_row.attention:
        # Completing a scope does not put right what is wrong with one inside it.
        is_undone = status == "undone" and saga_row.format > 1
        settled = scopes.family(commit.connection, saga_row.id, commit.scope_key) if is_undone else [commit.scope_key]
        saga_row.attention = {
            key: problem
            for key, problem in saga_row.attention.items()
            if key in keeping or key.startswith("late:") or scope_in(key) not in settled
        }
    commit.prepare(Entry("saga" if scope is saga_row else "scope", status), [*withdraw_open(commit), *events])
