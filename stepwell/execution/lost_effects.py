"""Effects that happened, or may have, and whose records a failover lost.

The effect's row is put back from Temporal's history, and its arguments are kept under `lost_effect_key`. If the resumed
saga reaches the call again, it reserves it as usual and finds the row. If it never does, the effect is an orphan: the
database has none of its hooks' writes, so it is settled and undone without them.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta

from sqlalchemy import Connection

from stepwell.definitions.effect import Effect
from stepwell.execution import effect_policy
from stepwell.execution.commit import SagaCommit
from stepwell.execution.history import EffectCall
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import (
    key_being_undone,
    lost_effect_in,
    lost_effect_key,
    orphan_key,
    pending_effect,
    scope_in,
    step_name_in,
)
from stepwell.protocol.messages import SagaRef, SentAttempt
from stepwell.protocol.names import RECEIPT_FIELD
from stepwell.store import effects, journal, scopes
from stepwell.store.effects import EffectOutcome, EffectRow
from stepwell.store.journal import Entry, SagaRow

# For an attempt of which the history has no details.
_ASSUMED_TIMEOUT = timedelta(minutes=1)


def with_lost_attempts(connection: Connection, saga_id: str, sent: Mapping[str, SentAttempt]) -> list[str]:
    """Return the keys of the effects that were sent more often than the database says."""
    attempts = {row.key: row.attempts for row in effects.of_saga(connection, saga_id)} if sent else {}
    return [key for key, attempt in sent.items() if attempts.get(key, 0) < attempt.number]


def restore(commit: SagaCommit, calls: Mapping[str, EffectCall], sent: Mapping[str, SentAttempt]) -> dict[str, Entry]:
    """Bring the effects' rows up to what the history has. Return an entry for each that also lacks its reservation."""
    connection, saga_row = commit.connection, commit.saga_row
    rows = {row.key: row for row in effects.of_saga(connection, saga_row.id)}
    recorded, unreserved = journal.keys_of(connection, saga_row.id), {}
    for key in dict.fromkeys([*calls, *sent]):
        call, attempt = calls.get(key), sent.get(key)
        finding = _finding(call) if call else None
        if key in rows:
            row = effects.read_for_update(connection, saga_row.id, key)[0]
        elif key not in recorded and (attempt or finding or (call and call.was_abandoned)):
            provider_key = effect_policy.provider_key(saga_row.installation, saga_row.id, key)
            row = EffectRow(saga_row.id, key, step_name_in(key_being_undone(key) or key), provider_key)
            attempt = attempt or _assumed_attempt(provider_key, saga_row.now)
        else:
            continue
        if row.recorded:
            continue
        if attempt:
            effect_policy.restore_attempt(row, attempt)
        if finding:
            effect_policy.set_outcome(row, finding)
        effects.save(connection, row)
        if call and not recorded & {key, lost_effect_key(key)}:
            unreserved[key] = Entry("loss", call.name, arguments=call.call["args"], notes=call.call.get("notes"))
    return unreserved


def _finding(call: EffectCall) -> EffectOutcome | None:
    if call.reply is None or call.call.get("only") is not None:  # then the history has only part of the result
        return None
    cause, notes = call.reply.get("cause"), call.reply.get("notes")
    if not cause:
        return EffectOutcome("committed", call.reply.get("result"), "call", notes)
    # Without an attempt, it was the `before` hook that refused, and that may decide anew.
    was_sent = "sent" in call.reply.get(RECEIPT_FIELD, {})
    return (
        EffectOutcome("refused" if cause["kind"] == "refused" else "failed", cause, "call", notes) if was_sent else None
    )


def _assumed_attempt(provider_key: str, now: datetime) -> SentAttempt:
    # From long ago, since nothing says that the provider still remembers the key.
    since = now - timedelta(days=3650)
    return SentAttempt(1, provider_key, since.isoformat(), (now + _ASSUMED_TIMEOUT).isoformat())


def unreached(pending: Mapping[str, str]) -> list[str]:
    """Return the keys of the lost effects that the saga has not reserved again."""
    return [key for one in pending if (key := lost_effect_in(one))]


def unreached_in(connection: Connection, saga_row: SagaRow, scope: str) -> list[str]:
    """Return those of the `unreached` effects that a scope must settle when it ends. The saga settles them all."""
    keys = unreached(saga_row.pending)
    if not (keys and scope):
        return keys
    family = scopes.family(connection, saga_row.id, scope)
    return [key for key in keys if scope_in(key) in family]


def reserve_unreached(connection: Connection, caller: CallingWorkflow, saga: SagaRef, keys: list[str]) -> None:
    """Reserve each of these lost effects under a key of its own, so that it is undone like any other."""
    for key in keys:
        connection.rollback()
        commit = SagaCommit(connection, caller, saga, orphan_key(key))
        saga_row = commit.saga_row
        if saga_row.pending.pop(lost_effect_key(key), None) is None:
            continue
        held = journal.read(connection, saga_row.id, lost_effect_key(key))
        row, _ = effects.read_for_update(connection, saga_row.id, key)
        effect = caller.runtime.registry.steps.get(held.name)
        entry = replace(held, kind="reservation", result={"key": row.provider_key})
        did_not_happen = row.finding and row.finding.outcome != "committed"
        if did_not_happen or (isinstance(effect, Effect) and effect.is_harmless):
            effects.save(connection, replace(row, recorded=True))
            commit.finish(Entry("loss", "harmless", arguments=key))
            continue
        effects.rename(connection, saga_row.id, key, commit.key)
        saga_row.pending[pending_effect(commit.key)] = held.name
        commit.finish(replace(entry, has_undo=effect.leaves_a_mark if effect else True))
    connection.rollback()
