"""The activities of recovery."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import datetime
from functools import partial
from itertools import takewhile
from typing import Any

from sqlalchemy import Connection
from temporalio import activity

from stepwell.definitions.effect import Attempt
from stepwell.definitions.registry import Registry
from stepwell.errors import Cause
from stepwell.execution import effect_policy, losses, lost_effects
from stepwell.execution.activity_wrapper import committing, define_activity
from stepwell.execution.attention import announce, mark
from stepwell.execution.commit import LOST, STRANDED, SagaCommit
from stepwell.execution.completion import stray_key
from stepwell.execution.effect_call import call_in_time
from stepwell.execution.losses import Loss
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import attempt, logger
from stepwell.execution.workflow_status import workflow_status
from stepwell.ops import maintenance, plans, reconciling
from stepwell.ops.history import Moment, Story, story_of
from stepwell.ops.plans import Check, Facts, ReconcileRequest, RecordCall, RecoveryRequest
from stepwell.protocol.keys import is_request, reply_key, step_name_in, undone_by
from stepwell.protocol.messages import LookUpCall, Reply, SagaRef
from stepwell.protocol.names import LOOK_UP
from stepwell.protocol.values import Written, as_text, canonical
from stepwell.store import effects, forks, inbox, journal, queries
from stepwell.store.effects import EffectRow
from stepwell.store.journal import Entry
from stepwell.telemetry import meters
from stepwell.text.escaping import printable

_CHECKS_AT_ONCE = 8
# Lists are cut here, so that a saga of any length fits in one of Temporal's payloads.
_MOST_LISTED = 200


def activities(runtime: WorkerRuntime) -> list[Callable[..., Any]]:
    return [
        define_activity(runtime, plans.ASSESS, RecoveryRequest, _assess),
        define_activity(runtime, plans.RECORD, RecordCall, committing(_record)),
        define_activity(runtime, LOOK_UP, LookUpCall, committing(_look_up)),
        define_activity(runtime, plans.RECONCILE, ReconcileRequest, reconciling.reconcile),
        *maintenance.activities(runtime),
    ]


async def _assess(caller: CallingWorkflow, request: RecoveryRequest) -> Reply:
    """It writes nothing, except to record a loss that it finds outside a dry run."""
    runtime = caller.runtime
    # First, so that a saga that ends meanwhile is not taken to have outlived its workflow.
    workflow = await workflow_status(activity.client(), request.saga_id)
    find_loss = losses.find_loss if request.dry_run or workflow == "running" else losses.report_loss
    loss = await find_loss(replace(caller, saga_id=request.saga_id), activity.client())
    read = partial(_read, registry=runtime.registry, saga_id=request.saga_id, workflow=workflow, loss=loss)
    facts, moments, rows, now = await attempt(caller.database, read)
    slots = asyncio.Semaphore(_CHECKS_AT_ONCE)

    async def check(row: EffectRow) -> Check:
        async with slots:
            return await _check(runtime, row, moments, now)

    checks = await asyncio.gather(*map(check, rows))
    if not request.dry_run:
        meters.divergences.add(sum(one.verdict in ("diverged", "missing") for one in checks))
    worst_first = sorted(checks, key=lambda one: one.verdict in ("as_recorded", "unchecked"))
    return Reply(asdict(replace(facts, checks=worst_first[:_MOST_LISTED])))


def _read(
    connection: Connection, registry: Registry, saga_id: str, workflow: str, loss: Loss | None
) -> tuple[Facts, dict[str, Moment], list[EffectRow], datetime]:
    story = story_of(connection, saga_id)
    origin = queries.origin(connection, saga_id)
    assert origin, "the client has looked"
    moments = {moment.key: moment for moment in story.journal}
    standing = [step.key for step in journal.undoable_entries(connection, saga_id, registry.undoable, limit=None)]
    is_completed, no_return = origin.status == "completed", origin.no_return
    facts = Facts(
        saga_id,
        origin.status,
        workflow,
        # A request that has no reply yet may still be withdrawn.
        no_return=None if no_return and is_request(no_return) and reply_key(no_return) not in moments else no_return,
        has_input=origin.input is not None,
        to_undo=[] if is_completed else standing[:_MOST_LISTED],
        strays=[key for key in standing if is_completed and stray_key(key) in story.saga.attention][:_MOST_LISTED],
        forks=forks.of_saga(connection, saga_id)[:_MOST_LISTED],
        marks=[problem for key, problem in story.saga.attention.items() if key != STRANDED][:_MOST_LISTED],
        recoveries=sum(moment.kind == "recovery" for moment in story.journal),
        depth=origin.depth,
    )
    if facts.status in ("running", "undoing") and (loss or LOST in story.saga.attention):
        facts = replace(_with_loss(facts, story, registry, loss), is_subtask=inbox.is_subtask(connection, saga_id))

    def stands(row: EffectRow) -> bool:
        reservation, undo = moments.get(row.key), moments.get(f"undo:{row.key}")
        if not reservation or reservation.outcome != "committed":
            return False  # it was put back after a failover, and is settled once the saga reaches it
        happened = not row.recorded or moments[reply_key(row.key)].outcome == "committed"
        return happened and not (undo and undo.kind == "undo") and not (row.recorded and undone_by(row.key))

    return facts, moments, list(filter(stands, effects.of_saga(connection, saga_id))), origin.now


def _with_loss(facts: Facts, story: Story, registry: Registry, new_loss: Loss | None) -> Facts:
    """`new_loss` may not be recorded yet, in which case this gives the facts as they will be once it is."""
    since_recovery = takewhile(lambda one: one.kind != "recovery" or one.name == "person", reversed(story.journal))
    reports = [moment.result for moment in since_recovery if moment.key.startswith("loss:")]
    keys = [key for report in reports for key in report["keys"]]
    unreached = lost_effects.unreached(story.saga.waiting_for)
    facts = replace(facts, loss=story.saga.attention.get(LOST), is_unreadable=any(r["unreadable"] for r in reports))
    if new_loss:
        keys += new_loss.keys
        status, no_return = new_loss.applied_to(facts.status, facts.no_return)
        is_unreadable = facts.is_unreadable or new_loss.is_unreadable
        facts = replace(
            facts, loss=new_loss.describe(), status=status, no_return=no_return, is_unreadable=is_unreadable
        )
    # A handler in the saga's own database was taken back with the request that it answered.
    requests = [key for key in dict.fromkeys(keys) if is_request(key)]
    remote = [key for key in requests if step_name_in(key).removeprefix("request:") not in registry.answerers]
    return replace(facts, lost_requests=remote[:_MOST_LISTED], to_undo=[*unreached, *facts.to_undo][:_MOST_LISTED])


async def _check(runtime: WorkerRuntime, row: EffectRow, moments: dict[str, Moment], now: datetime) -> Check:
    effect = runtime.registry.effect_at(row.key)
    if effect is None:
        return Check(row.key, "unreachable", "this worker does not know the effect.")
    if not row.recorded and (row.finding or row.ruling or not row.unsettled):
        return Check(row.key, "unsettled", "it is known how it stands, and that has yet to be recorded.")
    if "verify" not in effect.hooks:
        if row.recorded:
            return Check(row.key, "unchecked", "it has no verify.")
        if effect_policy.is_protected(row, effect, now):
            return Check(row.key, "unsettled", "its outcome is unknown, and it is safe to ask again.")
        return Check(row.key, "unknown", "its outcome is unknown. Say what happened with `stepwell resolve`.")

    deadline = time.monotonic() + effect.timeout.total_seconds()
    given = Attempt(row.provider_key, row.saga_id, None, deadline, runtime.registry.resources)
    report, _ = await call_in_time(runtime, effect, "verify", given, await _arguments(runtime, row))
    finding = report.finding
    if finding.outcome == "failed" if finding else not report.not_done:
        return Check(row.key, "unreachable", f"{report.error}")
    if finding is None:
        found = "no sign of it"
    else:
        found = printable(
            as_text(finding.result) if finding.outcome == "committed" else str(Cause(**finding.result)), 300
        )
    if not row.recorded:
        return Check(row.key, "unsettled", f"its outcome is not recorded, and verify finds {found}")
    recorded = moments[reply_key(row.key)].result
    if finding and finding.outcome == "committed" and canonical(finding.result) == canonical(recorded):
        return Check(row.key, "as_recorded")
    detail = f"the journal has {printable(as_text(recorded), 300)}, and verify finds {found}"
    is_there = finding is not None and finding.outcome == "committed"
    return Check(row.key, "diverged" if is_there or not effect.undoing else "missing", detail)


async def _arguments(runtime: WorkerRuntime, row: EffectRow) -> Written:
    reservation = await attempt(runtime.database, partial(journal.read, saga_id=row.saga_id, key=row.key))
    return Written(reservation.arguments, reservation.notes)


def _record(connection: Connection, caller: CallingWorkflow, call: RecordCall) -> Reply:
    """The result is what it takes to start the saga's workflow again."""
    origin = queries.origin(connection, call.saga_id)
    assert origin
    caller = replace(caller, saga_id=call.saga_id, workflow_type=origin.workflow_type)
    commit = SagaCommit(connection, caller, SagaRef(state=origin.state_model), f"recovery:{caller.run_id}")
    if not commit.recorded:
        commit.saga_row.depth = call.depth
        if call.accepts_loss:
            commit.saga_row.attention.pop(LOST, None)
        problem = f"Recovery hands it to a person. {call.why}"
        events = [mark(commit.saga_row, STRANDED, problem)] if call.action == "person" else []
        commit.finish(
            Entry("recovery", call.action, result={"why": call.why, "depth": call.depth, "by": call.by}), events
        )
        meters.recoveries.add(1, {"workflow_type": origin.workflow_type, "action": call.action})
        if events:
            announce(caller, problem)
        if call.action == "undo" and call.depth >= plans.WARNING_DEPTH:
            logger.warning("%r is being undone for round %d.", call.saga_id, call.depth)
    kept_input = origin.input if call.action == "resume" else None
    named = {name: getattr(origin, name) for name in ("workflow_type", "task_queue", "state_model")}
    return Reply(named | {"input": kept_input, "checkpoint": commit.saga_row.checkpoint_id})


def _look_up(connection: Connection, _caller: CallingWorkflow, call: LookUpCall) -> Reply:
    """There is no result for a saga that has nothing left to undo."""
    origin = queries.origin(connection, call.saga_id)
    stands = origin and origin.status in ("running", "completed", "undoing")
    return Reply({"state_model": origin.state_model} if origin and stands else None)
