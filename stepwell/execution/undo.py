"""Undo a scope or the whole saga: fence it against further steps, and undo what the journal says has committed."""

import asyncio
import time
from dataclasses import asdict, replace
from functools import partial

from sqlalchemy import Connection

from stepwell.definitions.callables import name_of
from stepwell.definitions.definition import DEFAULT_TIMEOUT, AnyDefinition, summary_of
from stepwell.definitions.effect import Effect
from stepwell.definitions.registry import Registry
from stepwell.errors import Cause, SagaLost
from stepwell.execution import lost_effects, requests
from stepwell.execution.approvals import withdraw_open
from stepwell.execution.attention import ask_for_attention, count_failure
from stepwell.execution.commit import SagaCommit
from stepwell.execution.completion import uncalled_step_key
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction, run_user_transaction
from stepwell.execution.undo_effect import missing_undo, undo_effect
from stepwell.execution.undo_graph import restore_thread
from stepwell.protocol.keys import is_graph_run, is_request, status_key, step_name_in
from stepwell.protocol.messages import BeginUndoCall, Reply, SagaRef, Undoable, UndoCall, UndoPlan
from stepwell.protocol.names import UNDO_GRAPH, UNDO_REQUEST, UNDO_UNKNOWN, undo_activity
from stepwell.store import forks, journal, scopes
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.journal import Entry, UndoableEntry
from stepwell.telemetry import spans

PAGE = 200
_BATCH_SECONDS = 2


def begin_undo(connection: Connection, caller: CallingWorkflow, call: BeginUndoCall) -> UndoPlan:
    """Fence the scope unless it is too late for that, and return the next page of steps to undo, newest first."""
    scope_key, registry = call.saga.scope, caller.runtime.registry
    commit = SagaCommit(connection, caller, call.saga, status_key(scope_key, "undoing"))
    saga_row, scope = commit.saga_row, commit.scope
    if cause := commit.ownership_error():
        return UndoPlan("foreign", cause)
    if call.only_strays:
        uncalled = [
            step
            for step in journal.undoable_entries(connection, saga_row.id, registry.undoable, scope=None, limit=None)
            if uncalled_step_key(step.key) in saga_row.attention
        ]
        return UndoPlan("undoing", call.cause, [_undoable(registry, step) for step in uncalled])
    if saga_row.status == "dismissed" or commit.scope_key != scope_key:
        return UndoPlan("too_late")
    if scope.status == "completed" and not call.even_if_completed:
        # The workflow must not go on with a bare refusal or cancel, which would read as if it had been undone.
        problem = f"{commit.name_of(scope)} had completed, and is not undone after {call.cause}"
        late = Cause("stopped", "ScopeCompleted" if scope_key else "SagaCompleted", problem)
        is_about_saga = call.cause.kind == "stopped" and saga_row.status != "running"
        return UndoPlan("too_late", None if is_about_saga else late)
    if (
        scope.no_return
        and is_request(scope.no_return)
        and requests.withdraw_point_of_no_return(commit, caller, call.saga)
    ):
        return begin_undo(connection, caller, call)
    if blocked := _why_undoing_is_blocked(commit, call):
        if not call.may_go_on:
            connection.rollback()
            ask_for_attention(connection, caller, call.saga, status_key(scope_key, "completed"), blocked)
        return UndoPlan("too_late", Cause("failed", "NeedsAttention", blocked))

    fence = commit.recorded or _fence(commit, call)
    if unreached := lost_effects.unreached_in(connection, saga_row, scope_key):
        lost_effects.reserve_unreached(connection, caller, call.saga, unreached)
    entries = journal.undoable_entries(
        connection, saga_row.id, registry.undoable, scope=scope_key, before=call.before, limit=PAGE + 1
    )
    return UndoPlan(
        "undoing",
        Cause(**fence.result) if scope_key else saga_row.cause,
        [_undoable(registry, step) for step in entries[:PAGE]],
        len(entries) > PAGE,
        fence.notes,
        _scopes_to_wait_for(connection, saga_row.id, call.saga) if saga_row.format > 1 else None,
    )


def _scopes_to_wait_for(connection: Connection, saga_id: str, saga: SagaRef) -> list[str] | None:
    """Return the final scopes that must end by themselves. In a replay, those that stand must too."""
    standing = scopes.standing_in(connection, saga_id, saga.scope) if saga.is_replay else {}
    return [*scopes.going_forward(connection, saga_id, saga.scope), *standing] or None


def _fence(commit: SagaCommit, call: BeginUndoCall) -> Entry:
    scope, saga_row = commit.scope, commit.saga_row
    cause = scope.cause or call.cause
    scope.status, scope.cause = "undoing", cause
    if scope is saga_row:
        saga_row.depth = max(saga_row.depth, 1)
    entry = Entry("saga" if scope is saga_row else "scope", "undoing", result=asdict(cause), notes=call.notes)
    commit.finish(entry, withdraw_open(commit))
    return entry


def _why_undoing_is_blocked(commit: SagaCommit, call: BeginUndoCall) -> str | None:
    saga_row, scope = commit.saga_row, commit.scope
    may_have_forks = scope is saga_row and not (commit.recorded or call.despite_forks)
    if scope.no_return:
        why = f"{commit.name_of(scope)} stopped after its point of no return, {scope.no_return}, so nothing was undone."
    elif may_have_forks and (found := forks.of_saga(commit.connection, saga_row.id)):
        why = f"{saga_row.id} has forks that rest on its steps ({', '.join(found)}), so undoing it needs a person."
    else:
        return None
    return f"{why} The cause was {call.cause}"


def _undoable(registry: Registry, entry: UndoableEntry) -> Undoable:
    """Return how the workflow is to call the undo of this journal entry."""
    if is_request(entry.key):
        summary = f"Withdraw or undo the request {entry.name}"
        return Undoable(entry.key, entry.seq, UNDO_REQUEST, summary, True, DEFAULT_TIMEOUT.total_seconds())
    if is_graph_run(entry.key):
        summary = "Restore the graph's thread"
        return Undoable(entry.key, entry.seq, UNDO_GRAPH, summary, True, DEFAULT_TIMEOUT.total_seconds())
    step = registry.steps.get(entry.name)
    if step and (step.undo_function or isinstance(step, Effect)):
        summary = summary_of(step.undo_function) if step.undo_function else f"Settle {step.name}, which has no undo"
        seconds, heartbeat = step.activity_timeout.total_seconds(), step.heartbeat_timeout
        return Undoable(
            entry.key,
            entry.seq,
            undo_activity(step.name),
            summary,
            step.local,
            seconds,
            heartbeat.total_seconds() if heartbeat else None,
        )
    summary = f"No undo is known for {entry.name}"
    return Undoable(entry.key, entry.seq, UNDO_UNKNOWN, summary, False, DEFAULT_TIMEOUT.total_seconds())


async def run_undos(caller: CallingWorkflow, call: UndoCall) -> Reply:
    """Undo the first of the call's keys, and as many after it as go quickly. The reply's result is how many."""
    started = time.monotonic()
    for done, key in enumerate(call.keys):
        if done and time.monotonic() - started > _BATCH_SECONDS:
            return Reply(done)
        if not is_request(key):
            # Each runs in a task of its own, so that a context variable that one undo sets does not reach the next.
            if waiting := await asyncio.create_task(_run_undo(caller, call.saga, key)):
                return replace(waiting, result=done)
        elif awaiting := await run_transaction(
            caller.database, partial(requests.undo, caller=caller, call=call, key=key)
        ):
            return Reply(done, awaiting=awaiting)
    return Reply(len(call.keys))


async def _run_undo(caller: CallingWorkflow, saga: SagaRef, key: str) -> Reply | None:
    """Undo one step or effect. Return a reply if it has to wait, and `None` once it is undone or needs attention."""
    step = caller.runtime.registry.steps.get(step_name_in(key))
    undo_key = f"undo:{key}"
    try:
        if isinstance(step, Effect):
            return await undo_effect(caller, saga, step, key)
        if is_graph_run(key):
            restore = partial(restore_thread, caller=caller, saga=saga, key=key)
            await run_transaction(caller.database, restore, isolation_level="READ COMMITTED")
            return None
        await run_user_transaction(
            caller.runtime,
            step.undo_function if step else None,
            partial(_commit_undo, caller=caller, saga=saga, step=step, key=key),
            timeout=step.timeout if step else DEFAULT_TIMEOUT,
            isolation_level=step.isolation_level if step else None,
        )
    except Exception as error:
        if isinstance(error, SagaLost):
            raise
        fault = classify(error)
        if fault is ErrorKind.PERMANENT:
            problem = f"{undo_key} failed: {describe(error)}"
            await run_transaction(
                caller.database, lambda connection: ask_for_attention(connection, caller, saga, undo_key, problem)
            )
            return None
        # Only an undo with a bug is skipped, so that the others can run. Contention ends by itself.
        if (
            fault is ErrorKind.OUTAGE
            or not await count_failure(caller, saga, undo_key, error)
            or fault is not ErrorKind.BUG
        ):
            raise
    return None


def _commit_undo(
    connection: Connection, caller: CallingWorkflow, saga: SagaRef, step: AnyDefinition | None, key: str
) -> None:
    commit = SagaCommit(connection, caller, saga, f"undo:{key}", step.timeout if step else DEFAULT_TIMEOUT)
    if commit.recorded:
        return
    if not (step and step.undo_binding):
        raise missing_undo(key)
    done = journal.read(connection, caller.saga_id, key)
    spans.set_node(done.notes)
    args = [*step.read_arguments(done.arguments, done.notes), step.read_result(done.result, done.notes)]
    entry = Entry("undo", name_of(step.undo_binding.function), arguments=key, version=step.version)
    commit.call(step.undo_binding, args, lambda _, changes: commit.finish(entry, changes))
