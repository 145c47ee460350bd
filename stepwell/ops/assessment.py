"""Gather the facts that recovery decides on: a saga's journal, its workflow's status and checks of its effects."""

import asyncio
import time
from dataclasses import asdict, replace
from datetime import datetime
from functools import partial
from itertools import takewhile

from sqlalchemy import Connection
from temporalio import activity

from stepwell.definitions.effect import Attempt
from stepwell.definitions.registry import Registry
from stepwell.errors import Cause
from stepwell.execution import effect_policy, losses, lost_effects
from stepwell.execution.commit import LOST, WORKFLOW_ENDED
from stepwell.execution.completion import uncalled_step_key
from stepwell.execution.effect_call import call_with_deadline
from stepwell.execution.history import runs_of
from stepwell.execution.losses import Loss
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.execution.workflow_status import workflow_status
from stepwell.ops.history import HistoryEntry, SagaHistory, read_history
from stepwell.ops.messages import Check, Facts, RecoveryRequest
from stepwell.protocol.keys import OUTERMOST, is_request, key_being_undone, reply_key, scope_in, step_name_in
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import ANSWERED_SIGNAL
from stepwell.protocol.values import Serialized, as_text, canonical
from stepwell.store import effects, forks, inbox, journal, queries, scopes
from stepwell.store.effects import EffectRow
from stepwell.telemetry import meters
from stepwell.text.escaping import printable

_CONCURRENT_CHECKS = 8
# Lists are cut here, so that a saga of any length fits in one of Temporal's payloads.
_MAX_LIST_LENGTH = 200


async def assess(caller: CallingWorkflow, request: RecoveryRequest) -> Reply:
    """Return the saga's `Facts`. The only write is to record a loss that is found outside a dry run."""
    runtime = caller.runtime
    # Ask Temporal first, or a saga that ends meanwhile would seem to have outlived its workflow.
    workflow = await workflow_status(activity.client(), request.saga_id)
    find_loss = losses.find_loss if request.dry_run or workflow == "running" else losses.report_loss
    loss = await find_loss(replace(caller, saga_id=request.saga_id), activity.client())
    read = partial(_read_facts, registry=runtime.registry, saga_id=request.saga_id, workflow=workflow, loss=loss)
    facts, entries, rows, now = await run_transaction(caller.database, read)
    slots = asyncio.Semaphore(_CONCURRENT_CHECKS)

    async def check(row: EffectRow) -> Check:
        async with slots:
            return await _check_effect(runtime, row, entries, now)

    checks = await asyncio.gather(*map(check, rows))
    if not request.dry_run:
        meters.divergences.add(sum(result.verdict in ("diverged", "missing") for result in checks))
    worst_first = sorted(checks, key=lambda result: result.verdict in ("as_recorded", "unchecked"))
    messages = await _messages_of_last_run(request.saga_id) if facts.status == "running" else []
    return Reply(asdict(replace(facts, checks=worst_first[:_MAX_LIST_LENGTH], messages=messages)))


async def _messages_of_last_run(saga_id: str) -> list[str]:
    last_run = await anext(runs_of(activity.client(), saga_id), None)
    names = set(last_run.messages if last_run else ()) - {"approve", "reject", "decide", ANSWERED_SIGNAL}
    return [printable(name, 100) for name in sorted(names)][:_MAX_LIST_LENGTH]


def _read_facts(
    connection: Connection, registry: Registry, saga_id: str, workflow: str, loss: Loss | None
) -> tuple[Facts, dict[str, HistoryEntry], list[EffectRow], datetime]:
    """Return the facts without their checks, the journal by key, the effects to check, and the database's time."""
    history = read_history(connection, saga_id)
    origin = queries.origin(connection, saga_id)
    assert origin, "the client has checked that the saga exists"
    entries = {entry.key: entry for entry in history.journal}
    is_completed = origin.status == "completed"
    # Only the steps that are off a completed saga's path can be undone, and those may be in a final scope.
    scope = None if is_completed else OUTERMOST
    undoable = [
        step.key for step in journal.undoable_entries(connection, saga_id, registry.undoable, scope=scope, limit=None)
    ]
    open_scopes = [one for one in history.scopes if one.status in ("running", "undoing")]
    # While the saga can still be resumed, that is the only way to finish a final scope that must go forward.
    bound = [one.no_return for one in open_scopes if one.no_return and origin.status == "running"]
    no_return = origin.no_return or next(iter(bound), None)
    was_continued = queries.continuation(connection, saga_id) is not None
    facts = Facts(
        saga_id,
        origin.status,
        workflow,
        # A request that has no reply yet may still be withdrawn.
        no_return=None if no_return and is_request(no_return) and reply_key(no_return) not in entries else no_return,
        has_input=origin.input is not None or was_continued,
        to_undo=[] if is_completed else undoable[:_MAX_LIST_LENGTH],
        strays=[key for key in undoable if is_completed and uncalled_step_key(key) in history.saga.attention][
            :_MAX_LIST_LENGTH
        ],
        forks=forks.of_saga(connection, saga_id)[:_MAX_LIST_LENGTH],
        marks=[problem for key, problem in history.saga.attention.items() if key != WORKFLOW_ENDED][:_MAX_LIST_LENGTH],
        recoveries=sum(entry.kind == "recovery" for entry in history.journal),
        depth=origin.depth,
        open_scopes=[one.key for one in open_scopes][:_MAX_LIST_LENGTH],
        interrupted_scopes=[one.key for one in open_scopes if one.message_id][:_MAX_LIST_LENGTH],
        stuck_scopes=[one.key for one in open_scopes if one.no_return and origin.status == "undoing"][
            :_MAX_LIST_LENGTH
        ],
        final_scopes=sum(one.is_final and one.status == "completed" for one in history.scopes),
        was_continued=was_continued,
    )
    if facts.status in ("running", "undoing") and (loss or LOST in history.saga.attention):
        facts = _with_loss(connection, facts, history, registry, loss)

    settled = {one.key for one in history.scopes} - set(scopes.family(connection, saga_id, OUTERMOST))
    settled -= set(facts.open_scopes)

    def is_in_effect(row: EffectRow) -> bool:
        if row.recorded and scope_in(row.key) in settled:
            return False  # It stands for good, so what has become of it since has no bearing on the plan.
        reservation, undo = entries.get(row.key), entries.get(f"undo:{row.key}")
        if not reservation or reservation.outcome != "committed":
            # The row was restored after a failover, and is settled when the saga reaches that call.
            return False
        happened = not row.recorded or entries[reply_key(row.key)].outcome == "committed"
        was_undone = undo is not None and undo.kind == "undo"
        is_finished_undo = row.recorded and key_being_undone(row.key)
        return happened and not was_undone and not is_finished_undo

    return facts, entries, list(filter(is_in_effect, effects.of_saga(connection, saga_id))), origin.now


def _with_loss(
    connection: Connection, facts: Facts, history: SagaHistory, registry: Registry, new_loss: Loss | None
) -> Facts:
    """Add the lost commits to the facts. A `new_loss` that is not recorded yet is treated as if it were."""
    since_recovery = takewhile(
        lambda entry: entry.kind != "recovery" or entry.name == "person", reversed(history.journal)
    )
    reports = [entry.result for entry in since_recovery if entry.key.startswith("loss:")]
    facts = replace(facts, loss=history.saga.attention.get(LOST))
    if new_loss:
        reports.append(new_loss.summary())
        status, no_return = new_loss.applied_to(facts.status, facts.no_return)
        facts = replace(facts, loss=new_loss.describe(), status=status, no_return=no_return)

    # A handler in the saga's own database was rolled back with the request that it answered.
    requests = dict.fromkeys(key for report in reports for key in report["keys"] if is_request(key))
    remote = [key for key in requests if step_name_in(key).removeprefix("request:") not in registry.request_handlers]
    children = [child for report in reports for child in report["children"]]
    return replace(
        facts,
        to_undo=[*lost_effects.unreached(history.saga.waiting_for), *facts.to_undo][:_MAX_LIST_LENGTH],
        lost_requests=remote[:_MAX_LIST_LENGTH],
        open_children=queries.open_among(connection, children)[:_MAX_LIST_LENGTH],
        is_subtask=inbox.is_subtask(connection, facts.saga_id) or any(report["subtask"] for report in reports),
        is_unreadable=any(report["unreadable"] for report in reports),
        lost_graph_effects=[key for report in reports for key in report.get("graph_effects", ())][:_MAX_LIST_LENGTH],
        has_unknown_effects=any(report.get("unknown_effects") for report in reports),
    )


async def _check_effect(
    runtime: WorkerRuntime, row: EffectRow, entries: dict[str, HistoryEntry], now: datetime
) -> Check:
    effect = runtime.registry.effect_for_key(row.key)
    if effect is None:
        return Check(row.key, "unreachable", "this worker does not know the effect.")
    if not row.recorded and (row.finding or row.ruling or not row.unsettled):
        return Check(row.key, "unsettled", "its outcome is known, but is not in the journal yet.")
    if "verify" not in effect.hooks:
        if row.recorded:
            return Check(row.key, "unchecked", "it has no `verify` function.")
        if effect_policy.key_is_still_valid(row, effect, now):
            return Check(row.key, "unsettled", "its outcome is unknown, and it is safe to retry.")
        return Check(row.key, "unknown", "its outcome is unknown. Record it with `stepwell resolve`.")

    deadline = time.monotonic() + effect.timeout.total_seconds()
    verify_attempt = Attempt(row.provider_key, row.saga_id, None, deadline, runtime.registry.resources)
    report, _ = await call_with_deadline(runtime, effect, "verify", verify_attempt, await _read_arguments(runtime, row))
    finding = report.finding
    verify_failed = finding.outcome == "failed" if finding else not report.not_done
    if verify_failed:
        return Check(row.key, "unreachable", f"{report.error}")
    if finding is None:
        found = "no record of it"
    elif finding.outcome == "committed":
        found = printable(as_text(finding.result), 300)
    else:
        found = printable(str(Cause(**finding.result)), 300)
    if not row.recorded:
        return Check(row.key, "unsettled", f"its outcome is not recorded, and verify finds {found}")
    recorded = entries[reply_key(row.key)].result
    if finding and finding.outcome == "committed" and canonical(finding.result) == canonical(recorded):
        return Check(row.key, "as_recorded")
    detail = f"the journal has {printable(as_text(recorded), 300)}, and verify finds {found}"
    is_done = finding is not None and finding.outcome == "committed"
    return Check(row.key, "diverged" if is_done or not effect.undoing else "missing", detail)


async def _read_arguments(runtime: WorkerRuntime, row: EffectRow) -> Serialized:
    reservation = await run_transaction(runtime.database, partial(journal.read, saga_id=row.saga_id, key=row.key))
    return Serialized(reservation.arguments, reservation.notes)
