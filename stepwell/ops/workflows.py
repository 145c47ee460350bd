"""Stepwell's own workflows, which every worker that runs sagas also runs."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from functools import partial

from pydantic import TypeAdapter
from temporalio import workflow
from temporalio.common import VersioningBehavior
from temporalio.exceptions import ChildWorkflowError, WorkflowAlreadyStartedError
from temporalio.workflow import ParentClosePolicy

from stepwell.errors import Cause, StepwellError
from stepwell.ops import messages
from stepwell.ops.batches import call_in_batches
from stepwell.ops.messages import (
    Facts,
    Plan,
    PruneRequest,
    ReconcileRequest,
    Reconciliation,
    RecordCall,
    Recovery,
    RecoveryRequest,
    SweepRequest,
    UndoRequest,
)
from stepwell.ops.recovery_rules import choose_plan, depth_after_undo
from stepwell.ops.subtasks import SubtaskWorkflow
from stepwell.protocol.messages import BeginUndoCall, Reply, UndoPlan
from stepwell.protocol.names import BEGIN_UNDO, SUBTASK_WORKFLOW
from stepwell.protocol.values import Json
from stepwell.protocol.workflow_input import unpack_input
from stepwell.saga import ending
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.causes import cause_of
from stepwell.saga.mirror import mirror_checkpoint
from stepwell.saga.run_state import (
    CARRIED_HEADER,
    HANDLER_SCOPES_HEADER,
    KNOWN_COMMITS_HEADER,
    current_run,
    json_payload,
)
from stepwell.saga.tasks import start, wait_through_cancels
from stepwell.telemetry import meters

_FACTS_ADAPTER = TypeAdapter(Facts)
_RECOVERED = Cause("cancelled", "recovered", "a recovery chose to undo it")
_UNDONE = "SagaUndone"


@workflow.defn(name=messages.RECOVERY_WORKFLOW, sandboxed=False)
class RecoveryWorkflow:
    """Assesses one saga, makes a plan and, unless this is a dry run, carries the plan out."""

    @workflow.run
    async def run(self, request: RecoveryRequest) -> Recovery:
        facts = _FACTS_ADAPTER.validate_python(
            await _run_activity(messages.ASSESS, request, "Check the journal against the providers")
        )
        plan = choose_plan(facts, request)
        if request.dry_run:
            return Recovery(plan, "planned")
        checks = [asdict(check) for check in facts.checks]
        await mirror_checkpoint(saga=request.saga_id, phase="planned", action=plan.action, why=plan.why, checks=checks)
        recovery = await self._carry_out(plan, request)
        await mirror_checkpoint(phase=recovery.outcome, why=recovery.detail or plan.why)
        if not workflow.unsafe.is_replaying():
            seconds = (workflow.now() - workflow.info().workflow_start_time).total_seconds()
            meters.recovery_duration.record(seconds, {"outcome": recovery.outcome})
        return recovery

    async def _carry_out(self, plan: Plan, request: RecoveryRequest) -> Recovery:
        facts = plan.facts
        if plan.action == "nothing":
            return Recovery(plan, "nothing")
        if plan.action == "person" and (
            request.action or facts.workflow == "running" or facts.status not in ("running", "undoing")
        ):
            # The request is refused without a record, so the saga keeps its one automatic recovery.
            return Recovery(plan, "handed_over", plan.why)
        depth = depth_after_undo(facts) if plan.action == "undo" else facts.depth
        accepts_loss = bool(facts.loss) and plan.action != "person"
        record = RecordCall(facts.saga_id, plan.action, plan.why, depth, request.by, accepts_loss)
        origin = await _run_activity(messages.RECORD, record, f"Record the recovery: {plan.action}")
        if plan.action == "person":
            return Recovery(plan, "handed_over", plan.why)

        return await self._resume_or_undo(plan, origin)

    async def _resume_or_undo(self, plan: Plan, origin: Json) -> Recovery:
        """Start a child under the saga's own id, so that it cannot overlap another run and gets the saga's signals."""
        facts = plan.facts
        resume = plan.action == "resume"
        if resume and not facts.has_input:
            advice = "The saga's input was not kept. To resume it, start the same workflow id with the same input."
            return Recovery(plan, "handed_over", advice)
        headers = current_run().headers_for_children
        if carried := origin.get("carried"):
            headers[CARRIED_HEADER] = json_payload(json.loads(carried))
        if "handler_scopes" in origin:
            headers[HANDLER_SCOPES_HEADER] = json_payload(origin["handler_scopes"])
        if checkpoint := origin.get("checkpoint"):
            # Without this header, a second failover could silently lose this recovery and its record of lost effects.
            headers[KNOWN_COMMITS_HEADER] = json_payload([checkpoint])
        args: Sequence[object]
        if resume:
            workflow_type, args = origin["workflow_type"], unpack_input(origin["input"])
        else:
            workflow_type = messages.UNDO_WORKFLOW
            args = [UndoRequest(_RECOVERED, origin["state_model"], only_strays=bool(facts.strays))]
        try:
            child = await workflow.start_child_workflow(
                workflow_type,
                args=args,
                id=facts.saga_id,
                task_queue=origin["task_queue"],
                parent_close_policy=ParentClosePolicy.ABANDON,
            )
        except WorkflowAlreadyStartedError:
            return Recovery(plan, "handed_over", f"{facts.saga_id} has been started again meanwhile.")
        if resume:
            return Recovery(plan, "resumed")
        try:
            await child
        except ChildWorkflowError as error:
            if (cause := cause_of(error)).reason != _UNDONE:
                return Recovery(plan, "handed_over", cause.detail)
        return Recovery(plan, "undone")


@workflow.defn(name=messages.UNDO_WORKFLOW, sandboxed=False)
class UndoWorkflow:
    """Undoes the saga whose id it runs under, from the journal alone."""

    @workflow.run
    async def run(self, request: UndoRequest) -> None:
        run = current_run()
        run.stage = "opened"
        run.wakeups.listen()
        tracker = CallTracker(
            run, request.state, despite_forks=not request.is_subtask, even_if_completed=request.is_subtask
        )
        await wait_through_cancels(
            start(self._undo_strays(tracker, request) if request.only_strays else self._undo_saga(tracker, request))
        )

    async def _undo_saga(self, tracker: CallTracker, request: UndoRequest) -> None:
        undoing, saga_id = await ending.undo(tracker, request.cause), workflow.info().workflow_id
        if not undoing.is_done:
            why = (
                undoing.cause.detail if undoing.cause != request.cause else f"{saga_id} has ended, and was not undone."
            )
            raise StepwellError(why, type="NeedsAttention")
        # This workflow fails, or a client that waits on the saga's id would mistake its completion for success.
        not_undone = f" This stands: {', '.join(undoing.standing)}." if undoing.standing else ""
        raise StepwellError(f"{saga_id} was undone: {undoing.cause}.{not_undone}", type=_UNDONE)

    async def _undo_strays(self, tracker: CallTracker, request: UndoRequest) -> None:
        async def find() -> UndoPlan:
            call = BeginUndoCall(tracker.next_saga_ref(), request.cause, only_strays=True)
            return await tracker.run.dispatcher.call(
                BEGIN_UNDO, call, UndoPlan, "Find the steps that the last run did not take"
            )

        await ending.undo_all(tracker, await find())
        if left := (await find()).steps:
            raise StepwellError(f"{', '.join(step.key for step in left)} could not be undone.", type="NeedsAttention")


@workflow.defn(name="StepwellSweep", sandboxed=False)
class SweepWorkflow:
    """Marks stranded sagas and, if asked, starts their automatic recoveries."""

    @workflow.run
    async def run(self, request: SweepRequest) -> int:
        """Return how many sagas need attention."""
        call = partial(_run_activity, messages.SWEEP, summary="Mark the sagas whose workflows have ended before them")
        swept = await call_in_batches(call, request)
        for saga_id, task_queue in swept["recoverable"]:
            with suppress(WorkflowAlreadyStartedError):
                await workflow.start_child_workflow(
                    RecoveryWorkflow.run,
                    messages.automatic_recovery(saga_id),
                    id=messages.recovery_id(saga_id),
                    task_queue=task_queue,
                    parent_close_policy=ParentClosePolicy.ABANDON,
                )
        return int(swept["found"])


@workflow.defn(name="StepwellPrune", sandboxed=False)
class PruneWorkflow:
    """Moves finished sagas to object storage."""

    @workflow.run
    async def run(self, request: PruneRequest) -> int:
        """Return how many sagas were archived."""
        call = partial(_run_activity, messages.PRUNE, summary="Move finished sagas to object storage")
        return int(await call_in_batches(call, request))


@workflow.defn(name="StepwellReconcile", sandboxed=False)
class ReconcileWorkflow:
    """Marks the sagas whose histories in Temporal have commits that the database has lost."""

    @workflow.run
    async def run(self, request: ReconcileRequest) -> Reconciliation:
        return Reconciliation(
            **await _run_activity(messages.RECONCILE, request, "Find the sagas that are ahead of the database")
        )


async def _run_activity(activity: str, call: object, summary: str) -> Json:
    timing = {"timeout": timedelta(hours=1), "heartbeat": timedelta(seconds=10)}
    return (await current_run().dispatcher.call(activity, call, Reply, summary, local=False, **timing)).result


def _auto_upgrading(name: str, unversioned: type) -> type:
    """Return a copy of a workflow class with `AUTO_UPGRADE`, which Temporal rejects from an unversioned worker."""
    methods = {key: value for key, value in vars(unversioned).items() if not key.startswith("__")}
    declare = workflow.defn(name=name, sandboxed=False, versioning_behavior=VersioningBehavior.AUTO_UPGRADE)
    return declare(type(unversioned.__name__, (), methods | {"__module__": unversioned.__module__}))


_BY_NAME: dict[str, type] = {
    messages.RECOVERY_WORKFLOW: RecoveryWorkflow,
    messages.UNDO_WORKFLOW: UndoWorkflow,
    "StepwellSweep": SweepWorkflow,
    "StepwellPrune": PruneWorkflow,
    "StepwellReconcile": ReconcileWorkflow,
    SUBTASK_WORKFLOW: SubtaskWorkflow,
}
WORKFLOWS = list(_BY_NAME.values())
# Any later version of Stepwell replays their histories, so they need not keep an old build's workers running.
VERSIONED_WORKFLOWS = [_auto_upgrading(name, unversioned) for name, unversioned in _BY_NAME.items()]
