"""Create a new saga that begins at a checkpoint of another."""

import json
from collections.abc import Container, Mapping
from dataclasses import dataclass

from pydantic import BaseModel
from sqlalchemy import Connection

from stepwell.definitions.changes import Update
from stepwell.errors import SagaLost, SetupError, StepwellError
from stepwell.execution.commit import LOST, SagaCommit, retired_message
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.state import apply_updates
from stepwell.ops import audit, history
from stepwell.ops.history import HistoryEntry, SagaHistory
from stepwell.protocol.keys import (
    DECISION,
    FORK,
    is_graph_run,
    key_being_undone,
    own_thread_id,
    reply_key,
    scope_in,
    status_key,
)
from stepwell.protocol.messages import SagaRef, Start
from stepwell.protocol.values import Json
from stepwell.store import approval_progress, forks, queries
from stepwell.store.journal import Entry
from stepwell.store.queries import Origin
from stepwell.text.commands import stepwell_command

_CALL_KINDS = ("step", "reservation", "request")


@dataclass(frozen=True)
class CommandLineValue:
    """Text from a command line, where `5` may mean a number or a string. The state's model decides which."""

    text: str


@dataclass(frozen=True)
class ForkPlan:
    """What a fork starts with, and what it may do a second time.

    Attributes:
        parent_id: The id of the saga that is forked.
        at: The number of the parent's checkpoint at which the fork begins.
        saga_id: The fork's id.
        state: The fork's initial state, with the changes applied.
        inherited: The journal keys that return the parent's recorded outcome and do not run again.
        may_repeat: The keys of the parent's later steps, effects and requests, which the fork may run again.
    """

    parent_id: str
    at: int
    saga_id: str
    state: dict[str, Json]
    inherited: list[str]
    may_repeat: list[str]


def fork(
    connection: Connection,
    caller: CallingWorkflow,
    parent_id: str,
    at: int,
    changes: Mapping[str, object],
    *,
    dry_run: bool,
) -> tuple[ForkPlan, Origin]:
    """Commit the first checkpoint of the new saga `caller`, and return the plan and the parent's origin.

    Making the same fork again changes nothing.
    """
    recorded = history.read_history(connection, parent_id)
    if LOST in recorded.saga.attention:
        raise SetupError(SagaLost(parent_id).message)
    if any(scope.is_pruned for scope in recorded.scopes):
        raise SetupError(f"{parent_id} has pruned scopes. First run `{stepwell_command('restore', parent_id)}`.")
    state = history.state_at(connection, parent_id, at)
    connection.rollback()
    # Lock the parent, or it could begin to undo without seeing this fork.
    forks.lock_saga(connection, parent_id)
    origin = queries.origin(connection, parent_id)
    assert origin
    keys = _inherited_keys(recorded, at)
    _require_forkable(connection, origin, keys)
    _require_whole_graph_runs(recorded, at)

    state = _apply_changes(caller.runtime.registry.state(origin.state_model), state, changes)
    skipped = _scopes_undone_by(recorded, keys)
    later = [
        entry.key
        for entry in recorded.journal
        if _is_committed_call(entry) and entry.key not in keys and scope_in(entry.key) not in skipped
    ]
    inherited = [*recorded.inherited, *(key for key in keys if not key.startswith(("reply:", DECISION)))]
    plan = ForkPlan(parent_id, at, caller.saga_id, state, inherited, later)
    parent = {"saga": parent_id, "sequence": at, "checkpoint_id": recorded.journal[at - 1].checkpoint_id}
    arguments = {"parent": parent, "changes": {name: state[name] for name in changes}}

    assert origin.task_queue
    ref = SagaRef(origin.input_digest, origin.state_model, start=Start(origin.task_queue, origin.input))
    commit = SagaCommit(connection, caller, ref, FORK)
    is_same_fork = commit.recorded and commit.recorded.arguments == arguments and commit.saga_row.seq == 1
    if commit.saga_row.seq and not is_same_fork:
        raise SetupError(f"There is a saga {caller.saga_id} already. Give the fork a new id.")
    if not (dry_run or commit.recorded):
        forks.inherit(connection, parent_id, caller.saga_id, list(keys))
        if origin.no_return in (*keys, *recorded.inherited):
            commit.saga_row.no_return = origin.no_return
        commit.saga_row.position = None
        inheritance = audit.inherited_rows_digest(history.SagaReader(connection, caller.saga_id))
        commit.finish(Entry("fork", parent_id, arguments=arguments, result=inheritance), state=state)
    return plan, origin


def _inherited_keys(recorded: SagaHistory, at: int) -> dict[str, None]:
    """Return, in order, the keys of the calls that had an outcome by checkpoint `at`. The fork runs the others."""
    earlier = recorded.journal[:at]
    known = {entry.key for entry in earlier} | {entry.arguments for entry in earlier if entry.kind == "decision"}
    keys: list[str] = []
    leases: list[str] = []
    undone = _scopes_undone_by(recorded, known)
    for entry in earlier:
        scope = scope_in(entry.key)
        if entry.kind == "scope":
            # A scope that was undone stays so in the fork, which therefore gets the same error and skips its block.
            if entry.name != "undoing" or status_key(scope, "undone") in known:
                keys.append(entry.key)
        elif scope in undone:
            continue
        elif entry.kind == "lease":
            leases.append(entry.key)
        elif entry.kind in ("reservation", "request") and entry.outcome == "committed":
            if reply_key(entry.key) in known and not key_being_undone(entry.key):
                keys += [*leases, entry.key, reply_key(entry.key)]
        elif entry.kind in ("step", "reservation", "state", "checkpoint", "round", "agent", "messages") or (
            entry.kind == "approval" and entry.result in known
        ):
            # Earlier leases are inherited too. A lease that was acquired again would make stale results look current.
            keys += [*leases, entry.key]
        elif entry.kind in approval_progress.KINDS and entry.arguments in known:
            keys.append(entry.key)
    return dict.fromkeys(keys)


def _scopes_undone_by(recorded: SagaHistory, known_keys: Container[str]) -> set[str]:
    """Return the scopes whose undoing had ended by the fork's checkpoint, and those that were undone with them."""
    undone: set[str] = set()
    for scope in recorded.scopes:
        if status_key(scope.key, "undone") in known_keys or (scope.parent in undone and scope.status == "undone"):
            undone.add(scope.key)
    return undone


def _is_committed_call(entry: HistoryEntry) -> bool:
    return entry.kind in _CALL_KINDS and entry.outcome == "committed" and not key_being_undone(entry.key)


def _require_forkable(connection: Connection, origin: Origin, keys: Mapping[str, None]) -> None:
    name = origin.id
    if origin.retired:
        raise SetupError(retired_message(name, origin.retired))
    if origin.status == "mirrored":
        raise SetupError(f"{name} only has checkpoints, and no saga whose steps a fork could inherit.")
    if origin.status == "undoing":
        recover = stepwell_command("recover", name)
        raise SetupError(f"{name} is being undone. Let that finish, with `{recover}` if need be.")
    if origin.status == "dismissed":
        raise SetupError(f"{name} was closed by a person, so its journal may not say what is still in effect.")
    if undone := forks.undone_among(connection, name, list(keys)):
        raise SetupError(f"{undone[0]} was undone, so a fork cannot inherit it. Fork from before it.")
    if origin.input is None:
        raise SetupError(f"The input of {name} was too large to keep, so it cannot be forked.")


def _require_whole_graph_runs(recorded: SagaHistory, at: int) -> None:
    """Refuse a fork that would need a graph's thread as it was at checkpoint `at`. A fork has no copy of a thread."""
    name, keys = recorded.saga.id, {entry.key for entry in recorded.journal}
    ended = {scope_in(entry.key) for entry in recorded.journal[:at] if _ends_graph_run(entry)}
    ended |= _scopes_undone_by(recorded, {entry.key for entry in recorded.journal[:at]})
    for number, run in enumerate(recorded.journal, 1):
        if run.kind != "step" or not is_graph_run(run.key) or scope_in(run.key) in ended:
            continue
        if number <= at:
            raise SetupError(
                f"Checkpoint {at} of {name} is in the middle of {run.key}, and a fork cannot take up a graph's run. "
                "Fork from before the run or after it, or go back in its thread with LangGraph's update_state."
            )
        thread_id = run.arguments["thread_id"]
        if thread_id != own_thread_id(name, scope_in(run.key)) and f"undo:{run.key}" not in keys:
            raise SetupError(
                f"After checkpoint {at}, {name} ran {run.key} on the thread {thread_id}. A fork would run it again on "
                "that thread as it is now, and not as it was. Fork from after that run."
            )


def _ends_graph_run(entry: HistoryEntry) -> bool:
    is_round = entry.kind == "round" and entry.outcome == "committed"
    return is_round and not (entry.result["pauses"] or entry.result.get("effects"))


def _apply_changes(
    model: type[BaseModel] | None, state: dict[str, Json], changes: Mapping[str, object]
) -> dict[str, Json]:
    """Overwrite channels without calling their reducers, and validate the state once all changes are applied."""
    values = {name: _parse_value(model, name, value) for name, value in changes.items()}
    try:
        return apply_updates(model, state, [Update(values, reduces=False)])
    except StepwellError as error:
        raise SetupError(f"The fork is refused: {error.message}") from None


def _parse_value(model: type[BaseModel] | None, name: str, value: object) -> object:
    """Read command-line text as JSON, unless the channel's type is better served by the text itself."""
    if not isinstance(value, CommandLineValue):
        return value
    try:
        parsed = json.loads(value.text)
    except ValueError:
        return value.text
    if model is None or name not in model.model_fields:
        return parsed
    # A lax model parses a number from its text, which keeps `1.10` an exact decimal.
    if isinstance(parsed, int | float) and not model.model_config.get("strict"):
        return value.text
    if model.model_fields[name].annotation is str and not isinstance(parsed, str):
        return value.text
    return parsed
