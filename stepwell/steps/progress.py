"""Checkpoints for progress that has no transaction of its own."""

from collections.abc import Container
from typing import Literal

from sqlalchemy import Connection

from stepwell.errors import Refused
from stepwell.protocol import CONFIRM, Cause, CloseCall, ConfirmCall, Path, Reply, StateCall
from stepwell.steps import lost_effects
from stepwell.steps.approvals import withdraw_open
from stepwell.steps.attempts import announce, mark
from stepwell.steps.changes import Change
from stepwell.steps.commit import Caller, Commit
from stepwell.steps.state import apply_updates
from stepwell.store import journal
from stepwell.store.journal import Entry


def read_state(connection: Connection, caller: Caller, call: StateCall) -> Reply:
    """Recorded, so that a later run reads what the first one did, and takes the same path."""
    commit = Commit(connection, caller, call.saga, call.key)
    if cause := commit.barrier():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply(commit.recorded.result)
    # With its defaults, or a factory would make another value in each run of the workflow.
    state = apply_updates(caller.runtime.registry.state(call.saga.state), commit.head.state, [])
    commit.finish(Entry("state", "read", result=state), state=state)
    return Reply(state)


def confirm(connection: Connection, caller: Caller, call: ConfirmCall) -> Reply:
    """Commits nothing: the claim alone checks the call's known checkpoints."""
    Commit(connection, caller, call.saga, CONFIRM)
    return Reply()


def stray_key(key: str) -> str:
    """The mark on a step that the workflow did not take. Undoing the step clears it."""
    return f"undo:{key}"


def close(connection: Connection, caller: Caller, call: CloseCall) -> Reply:
    """For a saga that is undone, the result names what was undone and what stands."""
    commit = Commit(connection, caller, call.saga, f"saga:{call.status}")
    return _complete(commit, caller, call) if call.status == "completed" else _close_undone(commit, caller)


def _complete(commit: Commit, caller: Caller, call: CloseCall) -> Reply:
    head = commit.head
    if cause := commit.barrier():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    try:
        commit.may_be_refused()
    except Refused as refusal:
        return Reply(cause=refusal.as_cause())
    if orphans := lost_effects.unreached(head.pending):
        lost_effects.adopt_orphans(commit.connection, caller, call.saga, orphans)
        return close(commit.connection, caller, call)
    # After a crash, the journal can be ahead of a workflow that then sees a signal and turns another way.
    strays = []
    if call.path and call.path.without(head.calls):
        standing = journal.standing_steps(commit.connection, head.id, None, limit=None)
        strays = call.path.without(step.key for step in reversed(standing))
    problems = {stray_key(key): f"{key} stands, but the workflow completed by another path." for key in strays}
    _prepare_end(commit, "completed", [mark(head, key, problem) for key, problem in problems.items()], keeping=problems)
    Commit.finish_all([commit])
    for problem in problems.values():
        announce(caller, problem)
    return Reply()


def prepare_completion(commit: Commit, path: Path) -> bool:
    """For a commit that it shares with the last step. False in all but the plain case: `close` has the rest."""
    try:
        commit.may_be_refused()
    except Refused:
        return False
    if path.without(commit.head.calls) or lost_effects.unreached(commit.head.pending):
        return False
    _prepare_end(commit, "completed", [])
    return True


def _close_undone(commit: Commit, caller: Caller) -> Reply:
    connection, head = commit.connection, commit.head
    if cause := commit.foreign():
        return Reply(cause=cause)
    report = journal.undo_report(connection, head.id)
    if commit.recorded:
        return Reply(report)
    if journal.standing_steps(connection, head.id, caller.runtime.registry.undoable, limit=1):
        problems = "; ".join(problem for key, problem in head.attention.items() if key.startswith("undo:"))
        message = f"{head.id} needs attention: it could not be fully undone after {head.cause}. {problems}"
        return Reply(report, Cause("failed", "NeedsAttention", message))
    _prepare_end(commit, "undone", [])
    Commit.finish_all([commit])
    return Reply(report)


def _prepare_end(
    commit: Commit, status: Literal["completed", "undone"], events: list[Change], keeping: Container[str] = ()
) -> None:
    head = commit.head
    head.status = status
    head.attention = {
        key: problem for key, problem in head.attention.items() if key in keeping or key.startswith("late:")
    }
    commit.prepare(Entry("saga", status), [*withdraw_open(commit), *events])
