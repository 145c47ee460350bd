"""The activities of recovery, and the list of all the operational activities that a worker registers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection

from stepwell.execution.activity_wrapper import define_activity, in_transaction
from stepwell.execution.attention import add_problem, report_problem
from stepwell.execution.commit import LOST, WORKFLOW_ENDED, SagaCommit
from stepwell.execution.lease_wakeups import wake_next
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import logger
from stepwell.ops import assessment, maintenance, messages, reconciling
from stepwell.ops.messages import ReconcileRequest, RecordCall, RecoveryRequest
from stepwell.ops.recovery_rules import WARNING_DEPTH
from stepwell.protocol.messages import LookUpCall, Reply, SagaRef
from stepwell.protocol.names import LOOK_UP
from stepwell.store import approval_waits, leases, queries
from stepwell.store.journal import Entry
from stepwell.telemetry import meters


def activities(runtime: WorkerRuntime) -> list[Callable[..., Any]]:
    """Return the activities of recovery, reconciliation and maintenance."""
    return [
        define_activity(runtime, messages.ASSESS, RecoveryRequest, assessment.assess),
        define_activity(runtime, messages.RECORD, RecordCall, _record_recovery),
        define_activity(runtime, LOOK_UP, LookUpCall, in_transaction(_look_up_undoable)),
        define_activity(runtime, messages.RECONCILE, ReconcileRequest, reconciling.reconcile),
        *maintenance.activities(runtime),
    ]


async def _record_recovery(caller: CallingWorkflow, call: RecordCall) -> Reply:
    """Write the recovery to the saga's journal, and return what is needed to start its workflow again."""
    reply, freed_leases = await in_transaction(_commit_recovery)(caller, call)
    for name in freed_leases:
        await wake_next(caller.runtime, name)
    return reply


def _commit_recovery(connection: Connection, caller: CallingWorkflow, call: RecordCall) -> tuple[Reply, list[str]]:
    origin = queries.origin(connection, call.saga_id)
    assert origin
    caller = replace(caller, saga_id=call.saga_id, workflow_type=origin.workflow_type)
    commit = SagaCommit(connection, caller, SagaRef(state=origin.state_model), f"recovery:{caller.run_id}")
    freed_leases: list[str] = []
    if not commit.recorded:
        if call.action == "resume":
            # The new run is not given the old messages, so nothing would release their handlers' leases.
            freed_leases = leases.end_for_handlers(connection, call.saga_id)
        commit.saga_row.depth = call.depth
        if call.accepts_loss:
            commit.saga_row.attention.pop(LOST, None)
        if call.action == "resume":
            approval_waits.mark_handlers_gone(connection, call.saga_id)
        problem = f"Needs manual action. {call.why}"
        events = [add_problem(commit.saga_row, WORKFLOW_ENDED, problem)] if call.action == "person" else []
        commit.finish(
            Entry("recovery", call.action, result={"why": call.why, "depth": call.depth, "by": call.by}), events
        )
        meters.recoveries.add(1, {"workflow_type": origin.workflow_type, "action": call.action})
        if events:
            report_problem(caller, problem)
        if call.action == "undo" and call.depth >= WARNING_DEPTH:
            logger.warning("%r is being undone for round %d.", call.saga_id, call.depth)
    start = {name: getattr(origin, name) for name in ("workflow_type", "task_queue", "state_model")}
    start |= {"input": None, "checkpoint": commit.saga_row.checkpoint_id}
    if call.action == "resume":
        start |= {"input": origin.input, "handler_scopes": commit.saga_row.handler_scopes}
        start |= queries.continuation(connection, call.saga_id) or {}
    return Reply(start), freed_leases


def _look_up_undoable(connection: Connection, _caller: CallingWorkflow, call: LookUpCall) -> Reply:
    """Return the name of the saga's state model, or no result if the saga has nothing left to undo."""
    origin = queries.origin(connection, call.saga_id)
    is_undoable = origin and origin.status in ("running", "completed", "undoing")
    return Reply({"state_model": origin.state_model} if origin and is_undoable else None)
