"""A person's word: what became of an effect, that an undo was done by hand, or that a saga needs no more attention."""

from typing import Literal

from pydantic import ValidationError
from sqlalchemy import Connection

from stepwell.definitions.effect import AnyEffect
from stepwell.errors import SetupError, problems
from stepwell.execution import effect_policy
from stepwell.execution.approvals import withdraw_open
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import pending_effect, reply_key, undone_by
from stepwell.protocol.messages import SagaRef
from stepwell.protocol.values import Unstorable, Written, as_text, to_plain, write_value
from stepwell.store import effects
from stepwell.store.effects import Finding
from stepwell.store.journal import Entry
from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable

Word = Literal["done", "retry", "give_up"]


def resolve(
    connection: Connection,
    caller: CallingWorkflow,
    key: str | None,
    word: Word,
    result: object,
    who: dict[str, str | None],
) -> str:
    """Gives the key that was resolved."""
    commit = _begin(connection, caller)
    saga_row = commit.saga_row
    in_doubt = [row.key for row in effects.of_saga(connection, saga_row.id) if not row.recorded and row.attempts]
    failed_undos = [mark for mark in saga_row.attention if mark.startswith("undo:")]
    key = _choose(saga_row.id, key, [*in_doubt, *failed_undos])
    if key in failed_undos:
        if word != "done" or result is not None:
            recover = stepwell_command("recover", saga_row.id)
            raise SetupError(f"For an undo, the only word is that it is done. `{recover}` tries it again.")
        _record_undo(connection, caller, key, who)
        return key

    row, _ = effects.locked(connection, saga_row.id, key)
    if row.finding:
        raise SetupError(f"What became of {key} is known already: it {row.finding.outcome}.")
    if word == "done":
        plain, notes = _read_result(caller.runtime.registry.effect_at(key), key, result)
        effect_policy.learn(row, Finding("committed", plain, "person", notes and {"result": notes}))
    elif result is not None:
        raise SetupError("Only an effect that is done has a result.")
    else:
        row.ruling, row.not_before = word, None
    row.failures = 0
    effects.save(connection, row)
    # The mark stays until the outcome is recorded, which a workflow that has ended will not do by itself.
    commit.finish(Entry("resolution", word, arguments=key, result=who))
    return key


def dismiss(connection: Connection, caller: CallingWorkflow, who: dict[str, str | None]) -> None:
    commit = _begin(connection, caller)
    saga_row = commit.saga_row
    if saga_row.has_ended and not saga_row.attention:
        raise SetupError(f"{saga_row.id} is {saga_row.status}, and needs no attention.")
    events = withdraw_open(commit)
    saga_row.status, saga_row.attention, saga_row.pending = (
        saga_row.status if saga_row.has_ended else "dismissed",
        {},
        {},
    )
    commit.finish(Entry("resolution", "dismissed", result=who), events)


def _begin(connection: Connection, caller: CallingWorkflow) -> SagaCommit:
    return SagaCommit(connection, caller, SagaRef(), f"resolution:{caller.run_id}")


def _record_undo(connection: Connection, caller: CallingWorkflow, key: str, who: dict[str, str | None]) -> None:
    connection.rollback()
    commit, step = SagaCommit(connection, caller, SagaRef(), key), key.removeprefix("undo:")
    if commit.recorded:
        raise SetupError(f"{step} has been undone meanwhile.")
    # An attempt that is in doubt could still land, on top of what the person did.
    for row in effects.of_saga(connection, caller.saga_id):
        if step in (row.key, undone_by(row.key)) and pending_effect(row.key) in commit.saga_row.pending:
            raise SetupError(f"Resolve {row.key} first: its outcome is not recorded yet.")
    commit.saga_row.attention.pop(reply_key(step), None)
    commit.finish(Entry("undo", "by hand", arguments=step, result=who))


def _choose(saga_id: str, given: str | None, keys: list[str]) -> str:
    if not keys:
        raise SetupError(f"{printable(saga_id)} has no effect in doubt, and no undo that has failed.")
    if given is None and len(keys) == 1:
        return keys[0]
    # `stepwell show` leaves the number off a first occurrence.
    if found := next((key for key in keys if key in (given, f"{given}#1")), None):
        return found
    raise SetupError(f"Say which of these you mean: {', '.join(keys)}")


def _read_result(effect: AnyEffect | None, key: str, result: object) -> Written:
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
        why = "none was given" if result is None else problems(error)
        raise SetupError(f"{key} needs the result that it would have returned ({shape or 'as JSON'}): {why}.") from None
    except Unstorable as error:
        raise SetupError(error.message) from None
