"""A new saga that begins at another's checkpoint."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from pydantic import BaseModel
from sqlalchemy import Connection

from stepwell.definitions.changes import Update
from stepwell.errors import SagaLost, SetupError, StepwellError
from stepwell.execution.commit import LOST, SagaCommit, retirement
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.state import apply_updates
from stepwell.ops import audit, history
from stepwell.ops.history import Moment, Story
from stepwell.protocol.keys import FORK, reply_key, undone_by
from stepwell.protocol.messages import SagaRef, Start
from stepwell.protocol.values import Json
from stepwell.store import forks, queries
from stepwell.store.journal import Entry
from stepwell.store.queries import Origin
from stepwell.text.commands import stepwell_command

_CALLS = ("step", "reservation", "request")


@dataclass(frozen=True)
class AsTyped:
    """A value from a command line, where `5` may be a number or a text. The state's model decides."""

    text: str


@dataclass(frozen=True)
class ForkPlan:
    parent_id: str
    at: int
    saga_id: str
    state: dict[str, Json]
    """What the fork begins with."""
    inherited: list[str]
    """The journal keys that are answered as they were for the parent."""
    may_repeat: list[str]
    """The parent's later steps, effects and requests. The fork may do them again."""


def fork(
    connection: Connection,
    caller: CallingWorkflow,
    parent_id: str,
    at: int,
    changes: Mapping[str, object],
    *,
    dry_run: bool,
) -> tuple[ForkPlan, Origin]:
    """`caller` is the new saga. Making the same fork again changes nothing."""
    story = history.story_of(connection, parent_id)
    if LOST in story.saga.attention:
        raise SetupError(SagaLost(parent_id).message)
    state = history.state_at(connection, parent_id, at)
    connection.rollback()
    forks.hold_still(connection, parent_id)  # or its undoing could begin without seeing this fork
    origin = queries.origin(connection, parent_id)
    assert origin
    keys = _inherited(story, at)
    _require_forkable(connection, origin, keys)

    state = _changed(caller.runtime.registry.state(origin.state_model), state, changes)
    later = [moment.key for moment in story.journal if _took_place(moment) and moment.key not in keys]
    answered = [*story.inherited, *(key for key in keys if not key.startswith("reply:"))]
    plan = ForkPlan(parent_id, at, caller.saga_id, state, answered, later)
    parent = {"saga": parent_id, "sequence": at, "checkpoint_id": story.journal[at - 1].checkpoint_id}
    arguments = {"parent": parent, "changes": {name: state[name] for name in changes}}

    assert origin.task_queue
    ref = SagaRef(origin.input_digest, origin.state_model, start=Start(origin.task_queue, origin.input))
    commit = SagaCommit(connection, caller, ref, FORK)
    if commit.saga_row.seq and not (
        commit.recorded and commit.recorded.arguments == arguments and commit.saga_row.seq == 1
    ):
        raise SetupError(f"There is a saga {caller.saga_id} already. Give the fork a new id.")
    if not (dry_run or commit.recorded):
        forks.inherit(connection, parent_id, caller.saga_id, list(keys))
        if origin.no_return in (*keys, *story.inherited):
            commit.saga_row.no_return = origin.no_return
        commit.saga_row.position = None
        inheritance = audit.inheritance(history.Reader(connection, caller.saga_id))
        commit.finish(Entry("fork", parent_id, arguments=arguments, result=inheritance), state=state)
    return plan, origin


def _inherited(story: Story, at: int) -> dict[str, None]:
    """In order, the calls that had their outcome by that checkpoint. The fork makes the others itself."""
    earlier = story.journal[:at]
    known = {moment.key for moment in earlier} | {moment.arguments for moment in earlier if moment.kind == "decision"}
    keys: list[str] = []
    leases: list[str] = []
    for moment in earlier:
        if moment.kind == "lease":
            leases.append(moment.key)
        elif moment.kind in ("reservation", "request") and moment.outcome == "committed":
            if reply_key(moment.key) in known and not undone_by(moment.key):
                keys += [*leases, moment.key, reply_key(moment.key)]
        elif moment.kind in ("step", "reservation", "state", "checkpoint") or (
            moment.kind == "approval" and moment.result in known
        ):
            # With the leases before it: taken anew, they would vouch for answers that are stale by now.
            keys += [*leases, moment.key]
    return dict.fromkeys(keys)


def _took_place(moment: Moment) -> bool:
    return moment.kind in _CALLS and moment.outcome == "committed" and not undone_by(moment.key)


def _require_forkable(connection: Connection, origin: Origin, keys: Mapping[str, None]) -> None:
    name = origin.id
    if origin.retired:
        raise SetupError(retirement(name, origin.retired))
    if origin.status == "mirrored":
        raise SetupError(f"{name} only has checkpoints, and no saga whose steps a fork could inherit.")
    if origin.status == "undoing":
        recover = stepwell_command("recover", name)
        raise SetupError(f"{name} is being undone. Let that finish, with `{recover}` if need be.")
    if origin.status == "dismissed":
        raise SetupError(f"{name} was closed by a person, so its journal may not say what still stands.")
    if undone := forks.undone_among(connection, name, list(keys)):
        raise SetupError(f"{undone[0]} was undone, so a fork cannot take it as done. Fork from before it.")
    if origin.input is None:
        raise SetupError(f"The input of {name} was too large to keep, so it cannot be forked.")


def _changed(model: type[BaseModel] | None, state: dict[str, Json], changes: Mapping[str, object]) -> dict[str, Json]:
    """A channel is set, and not merged by its reducer. The state is validated once it has all the changes."""
    values = {name: _as_meant(model, name, value) for name, value in changes.items()}
    try:
        return apply_updates(model, state, [Update(values, reduces=False)])
    except StepwellError as error:
        raise SetupError(f"The fork is refused: {error.message}") from None


def _as_meant(model: type[BaseModel] | None, name: str, value: object) -> object:
    if not isinstance(value, AsTyped):
        return value
    with suppress(ValueError):
        parsed = json.loads(value.text)
        field = model.model_fields.get(name) if model else None
        # A model reads numbers from their text, which also keeps `1.10` a decimal and `007` an id.
        is_scalar = (
            isinstance(parsed, int | float) and field is not None and not (model and model.model_config.get("strict"))
        )
        return (
            value.text if is_scalar or (field and field.annotation is str and not isinstance(parsed, str)) else parsed
        )
    return value.text
