"""Record an operator's resolution: an effect's outcome, an undo that was done by hand, or a dismissed saga."""

from typing import Literal

from pydantic import ValidationError
from sqlalchemy import Connection

from stepwell.definitions.effect import AnyEffect
from stepwell.errors import SetupError, describe_validation_error
from stepwell.execution import effect_policy
from stepwell.execution.approvals import withdraw_open
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import key_being_undone, pending_effect, reply_key
from stepwell.protocol.messages import SagaRef
from stepwell.protocol.values import Serialized, Unstorable, as_text, to_plain, write_value
from stepwell.store import effects
from stepwell.store.effects import EffectOutcome
from stepwell.store.journal import Entry
from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable

Resolution = Literal["done", "retry", "give_up"]


def resolve(
    connection: Connection,
    caller: CallingWorkflow,
    key: str | None,
    resolution: Resolution,
    result: object,
    author: dict[str, str | None],
) -> str:
    """Commit the resolution of an effect in doubt or of a failed undo, and return the key that was resolved."""
    commit = _begin_commit(connection, caller)
    saga_row = commit.saga_row
    in_doubt = [row.key for row in effects.of_saga(connection, saga_row.id) if not row.recorded and row.attempts]
    failed_undos = [mark for mark in saga_row.attention if mark.startswith("undo:")]
    key = _choose_key(saga_row.id, key, [*in_doubt, *failed_undos])
    if key in failed_undos:
        if resolution != "done" or result is not None:
            recover = stepwell_command("recover", saga_row.id)
            raise SetupError(f"An undo can only be resolved as done, with no result. `{recover}` retries it.")
        _record_manual_undo(connection, caller, key, author)
        return key

    row, _ = effects.read_for_update(connection, saga_row.id, key)
    if row.finding:
        raise SetupError(f"The outcome of {key} is known already: it {row.finding.outcome}.")
    if resolution == "done":
        plain, notes = _validate_result(caller.runtime.registry.effect_for_key(key), key, result)
        effect_policy.set_outcome(row, EffectOutcome("committed", plain, "person", notes and {"result": notes}))
    elif result is not None:
        raise SetupError("Only an effect that is done has a result.")
    else:
        row.ruling, row.not_before = resolution, None
    row.failures = 0
    effects.save(connection, row)
    # The saga needs attention until its workflow records the outcome, which an ended workflow will not do.
    commit.finish(Entry("resolution", resolution, arguments=key, result=author))
    return key


def dismiss(connection: Connection, caller: CallingWorkflow, author: dict[str, str | None]) -> None:
    """Clear a saga's problems and withdraw its approvals. An open saga ends as `dismissed`, with nothing undone."""
    commit = _begin_commit(connection, caller)
    saga_row = commit.saga_row
    if saga_row.has_ended and not saga_row.attention:
        raise SetupError(f"{saga_row.id} is {saga_row.status}, and needs no attention.")
    if not saga_row.has_ended:
        saga_row.status = "dismissed"
    events = withdraw_open(commit)
    saga_row.attention, saga_row.pending = {}, {}
    commit.finish(Entry("resolution", "dismissed", result=author), events)


def author_of(by: str | None, note: str | None = None) -> dict[str, str | None]:
    """Return an operator's name and note as the journal stores them, escaped and cut to length."""
    return {"by": by and printable(by, 200), "note": note and printable(note)}


def _begin_commit(connection: Connection, caller: CallingWorkflow) -> SagaCommit:
    return SagaCommit(connection, caller, SagaRef(), f"resolution:{caller.run_id}")


def _record_manual_undo(
    connection: Connection, caller: CallingWorkflow, key: str, author: dict[str, str | None]
) -> None:
    connection.rollback()
    commit, step = SagaCommit(connection, caller, SagaRef(), key), key.removeprefix("undo:")
    if commit.recorded:
        raise SetupError(f"{step} has been undone meanwhile.")
    # An attempt that is in doubt could still take effect, in addition to what the operator did.
    for row in effects.of_saga(connection, caller.saga_id):
        if step in (row.key, key_being_undone(row.key)) and pending_effect(row.key) in commit.saga_row.pending:
            raise SetupError(f"Resolve {row.key} first: its outcome is not recorded yet.")
    commit.saga_row.attention.pop(reply_key(step), None)
    commit.finish(Entry("undo", "by hand", arguments=step, result=author))


def _choose_key(saga_id: str, given: str | None, keys: list[str]) -> str:
    if not keys:
        raise SetupError(f"{printable(saga_id)} has no effect in doubt, and no undo that has failed.")
    if given is None and len(keys) == 1:
        return keys[0]
    # `stepwell show` leaves the number off a first occurrence.
    if found := next((key for key in keys if key in (given, f"{given}#1")), None):
        return found
    raise SetupError(f"Say which of these you mean: {', '.join(keys)}")


def _validate_result(effect: AnyEffect | None, key: str, result: object) -> Serialized:
    if effect is None:
        raise SetupError(f"This app does not know the effect of {key}. Name the one that does, with --app.")
    try:
        typed = effect.result_adapter.validate_json(
            as_text(to_plain(result, "The result")), by_alias=False, by_name=True
        )
        return write_value(typed, "The result", effect.result_adapter)
    except ValidationError as error:
        schema = effect.result_adapter.json_schema()
        shape = f"an object with {', '.join(schema['properties'])}" if "properties" in schema else schema.get("type")
        problem = "none was given" if result is None else describe_validation_error(error)
        raise SetupError(
            f"{key} needs the result that it would have returned ({shape or 'as JSON'}): {problem}."
        ) from None
    except Unstorable as error:
        raise SetupError(error.message) from None
