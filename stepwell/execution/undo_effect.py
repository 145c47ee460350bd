"""Undo an effect: find out whether it happened, and if it did, run its undo, which is an effect too."""

import itertools
from dataclasses import replace
from functools import partial

from sqlalchemy import Connection

from stepwell.definitions.effect import AnyEffect
from stepwell.errors import SetupError
from stepwell.execution import effect_policy
from stepwell.execution.attention import ask_for_attention, attention_key
from stepwell.execution.commit import SagaCommit
from stepwell.execution.run_effect import EffectExecution, read_reservation
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction, run_user_transaction
from stepwell.protocol.keys import reply_key, undo_attempt_key
from stepwell.protocol.messages import Reply, SagaRef
from stepwell.protocol.values import Serialized
from stepwell.store import effects, journal
from stepwell.store.journal import Entry
from stepwell.telemetry import spans


async def undo_effect(caller: CallingWorkflow, saga: SagaRef, effect: AnyEffect, key: str) -> Reply | None:
    """Settle whether the effect happened, and undo it if it did. Return a reply only if that has to wait."""
    if await run_transaction(
        caller.database, lambda connection: SagaCommit(connection, caller, saga, f"undo:{key}").recorded
    ):
        return None  # A person may have undone it by hand.
    reservation = await read_reservation(caller, key)
    spans.set_node(reservation.notes)
    args = Serialized(reservation.arguments, reservation.notes)
    outcome = await EffectExecution(caller, saga, effect, key, args, may_send=False, stops_on_undo=False).advance()
    if outcome.awaiting:
        return outcome
    entry = Entry("undo", "nothing", arguments=key)
    if not outcome.cause and effect.undoing:
        if effect.repeatable and (
            wait := await run_transaction(caller.database, partial(_seconds_until_settled, caller, effect, key))
        ):
            return Reply(awaiting=key, seconds_left=wait, why="an earlier attempt may still land")
        entry = replace(entry, name=effect.undoing.name, version=effect.version)
        with_result = Serialized([*args.plain, outcome.result], {**(args.notes or {}), **(outcome.notes or {})} or None)
        reply = await _run_undo_effect(caller, saga, effect.undoing, key, with_result)
        if reply.awaiting or reply.cause:
            return reply if reply.awaiting else None
    elif not outcome.cause and reservation.has_undo and not effect.irreversible:
        raise missing_undo(key)
    elif not outcome.cause and effect.irreversible:
        entry = Entry("standing", effect.name, arguments=key)

    def record(connection: Connection) -> None:
        commit = SagaCommit(connection, caller, saga, f"undo:{key}")
        if not commit.recorded:
            commit.finish(entry)

    await run_transaction(caller.database, record)
    return None


def _seconds_until_settled(caller: CallingWorkflow, effect: AnyEffect, key: str, connection: Connection) -> float:
    """Return the seconds until no earlier attempt can still arrive. One that arrived after the undo would redo it."""
    row, now = effects.read_for_update(connection, caller.saga_id, key)
    return max(0.0, (effect_policy.settled_at(row, effect) - now).total_seconds()) if len(row.unsettled) > 1 else 0.0


async def _run_undo_effect(
    caller: CallingWorkflow, saga: SagaRef, undoing: AnyEffect, key: str, args: Serialized
) -> Reply:
    """Run the effect's undo. A refusal is final for its try, so a later run of the workflow makes a new try."""
    was_reported = await _is_recorded(caller, attention_key(f"undo:{key}", caller))
    for number in itertools.count(1):
        execution = EffectExecution(
            caller, saga, undoing, undo_attempt_key(key, number), args, may_send=True, stops_on_undo=False
        )
        was_known = await _is_recorded(caller, reply_key(execution.key))
        await run_user_transaction(caller.runtime, undoing.hooks.get("before"), execution.reserve_undo)
        reply = await execution.advance()
        if not reply.cause:
            return reply
        if not was_known or (was_reported and not await _is_recorded(caller, undo_attempt_key(key, number + 1))):
            break
    problem = f"undo:{key} failed: {reply.cause}"
    await run_transaction(
        caller.database, lambda connection: ask_for_attention(connection, caller, saga, f"undo:{key}", problem)
    )
    return reply


async def _is_recorded(caller: CallingWorkflow, key: str) -> bool:
    return await run_transaction(caller.database, partial(journal.has, saga_id=caller.saga_id, key=key))


def missing_undo(key: str) -> SetupError:
    """Return the error for a step or an effect whose undo this worker does not have."""
    return SetupError(f"This worker has no undo for {key}. Keep a step and its undo for as long as sagas need them.")
