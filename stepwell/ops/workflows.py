"""Stepwell's own workflows, which every worker that runs sagas also runs."""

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
from stepwell.ops import plans
from stepwell.ops.batches import in_batches
from stepwell.ops.plans import (
    Facts,
    Plan,
    PruneRequest,
    ReconcileRequest,
    Reconciliation,
    RecordCall,
    Recovery,
    RecoveryRequest,
    SweepRequest,
    UndoOrder,
)
from stepwell.ops.subtasks import SubtaskWorkflow
from stepwell.protocol.messages import BeginUndoCall, Reply, UndoPlan
from stepwell.protocol.names import BEGIN_UNDO, SUBTASK_WORKFLOW
from stepwell.protocol.values import Json
from stepwell.protocol.workflow_input import unpack_input
from stepwell.saga import ending
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.causes import cause_of
from stepwell.saga.dispatch import despite_cancels, start
from stepwell.saga.mirror import mirror_checkpoint
from stepwell.saga.run_state import KNOWN_HEADER, current_run, json_payload
from stepwell.telemetry import meters

_FACTS = TypeAdapter(Facts)
_RECOVERED = Cause("cancelled", "recovered", "a recovery chose to undo it")
_UNDONE = "SagaUndone"


@workflow.defn(name=plans.RECOVERY_WORKFLOW, sandboxed=False)
class RecoveryWorkflow:
    @workflow.run
    async def run(self, request: RecoveryRequest) -> Recovery:
        facts = _FACTS.validate_python(await _call(plans.ASSESS, request, "Hold the journal against the outside world"))
        plan = plans.decide(facts, request)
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
            return Recovery(plan, "handed_over", plan.why)  # only refused, which does not use up its one recovery
        depth = plans.depth_after(facts) if plan.action == "undo" else facts.depth
        record = RecordCall(
            facts.saga_id, plan.action, plan.why, depth, request.by, bool(facts.loss) and plan.action != "person"
        )
        began = await _call(plans.RECORD, record, f"Record the recovery: {plan.action}")
        if plan.action == "person":
            return Recovery(plan, "handed_over", plan.why)

        # Either runs under the saga's own id: so it cannot overlap another run, and the saga's signals reach it.
        resume = plan.action == "resume"
        if resume and not facts.has_input:
            advice = "Its input was not kept. To go on, start the same workflow id with the same input."
            return Recovery(plan, "handed_over", advice)
        if checkpoint := began.get("checkpoint"):
            # Or a second failover could take this recovery away, and with it what is known of the lost effects.
            current_run().headers_for_children[KNOWN_HEADER] = json_payload([checkpoint])
        try:
            child = await workflow.start_child_workflow(
                began["workflow_type"] if resume else plans.UNDO_WORKFLOW,
                args=unpack_input(began["input"])
                if resume
                else [UndoOrder(_RECOVERED, began["state_model"], bool(facts.strays))],
                id=facts.saga_id,
                task_queue=began["task_queue"],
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


@workflow.defn(name=plans.UNDO_WORKFLOW, sandboxed=False)
class UndoWorkflow:
    """Undoes the saga whose id it runs under, from the journal alone."""

    @workflow.run
    async def run(self, order: UndoOrder) -> None:
        run = current_run()
        run.stage = "opened"
        run.answers.listen()
        calls = CallTracker(run, order.state, despite_forks=not order.is_subtask, even_if_completed=order.is_subtask)
        await despite_cancels(start(self._strays(calls, order) if order.only_strays else self._all(calls, order)))

    async def _all(self, calls: CallTracker, order: UndoOrder) -> None:
        undoing, saga_id = await ending.undo(calls, order.cause), workflow.info().workflow_id
        if not undoing.is_done:
            why = undoing.cause.detail if undoing.cause != order.cause else f"{saga_id} has ended, and was not undone."
            raise StepwellError(why, type="NeedsAttention")
        # It fails, or whoever waits for this workflow id would take its end for the saga's success.
        stands = f" This stands: {', '.join(undoing.standing)}." if undoing.standing else ""
        raise StepwellError(f"{saga_id} was undone: {undoing.cause}.{stands}", type=_UNDONE)

    async def _strays(self, calls: CallTracker, order: UndoOrder) -> None:
        async def find() -> UndoPlan:
            call = BeginUndoCall(calls.ref(), order.cause, only_strays=True)
            return await calls.run.dispatcher.call(BEGIN_UNDO, call, UndoPlan, "Find the steps off the path")

        await ending.undo_all(calls, await find())
        if left := (await find()).steps:
            raise StepwellError(f"{', '.join(step.key for step in left)} could not be undone.", type="NeedsAttention")


@workflow.defn(name="StepwellSweep", sandboxed=False)
class SweepWorkflow:
    @workflow.run
    async def run(self, request: SweepRequest) -> int:
        """Gives how many sagas need attention."""
        call = partial(_call, plans.SWEEP, summary="Mark the sagas whose workflows have ended before them")
        swept = await in_batches(call, request)
        for saga_id, task_queue in swept["recoverable"]:
            with suppress(WorkflowAlreadyStartedError):
                await workflow.start_child_workflow(
                    RecoveryWorkflow.run,
                    plans.automatic_recovery(saga_id),
                    id=plans.recovery_id(saga_id),
                    task_queue=task_queue,
                    parent_close_policy=ParentClosePolicy.ABANDON,
                )
        return int(swept["found"])


@workflow.defn(name="StepwellPrune", sandboxed=False)
class PruneWorkflow:
    @workflow.run
    async def run(self, request: PruneRequest) -> int:
        """Gives how many sagas it archived."""
        call = partial(_call, plans.PRUNE, summary="Move finished sagas to object storage")
        return int(await in_batches(call, request))


@workflow.defn(name="StepwellReconcile", sandboxed=False)
class ReconcileWorkflow:
    @workflow.run
    async def run(self, request: ReconcileRequest) -> Reconciliation:
        return Reconciliation(**await _call(plans.RECONCILE, request, "Find the sagas that are ahead of the database"))


async def _call(activity: str, call: object, summary: str) -> Json:
    timing = {"timeout": timedelta(hours=1), "heartbeat": timedelta(seconds=10)}
    return (await current_run().dispatcher.call(activity, call, Reply, summary, local=False, **timing)).result


def _auto_upgrading(name: str, unversioned: type) -> type:
    """The same workflow, declaring a behaviour. Temporal refuses that from a worker that is not versioned."""
    methods = {key: value for key, value in vars(unversioned).items() if not key.startswith("__")}
    declare = workflow.defn(name=name, sandboxed=False, versioning_behavior=VersioningBehavior.AUTO_UPGRADE)
    return declare(type(unversioned.__name__, (), methods | {"__module__": unversioned.__module__}))


_BY_NAME: dict[str, type] = {
    plans.RECOVERY_WORKFLOW: RecoveryWorkflow,
    plans.UNDO_WORKFLOW: UndoWorkflow,
    "StepwellSweep": SweepWorkflow,
    "StepwellPrune": PruneWorkflow,
    "StepwellReconcile": ReconcileWorkflow,
    SUBTASK_WORKFLOW: SubtaskWorkflow,
}
WORKFLOWS = list(_BY_NAME.values())
# Any later version of Stepwell replays their histories, so they need not hold an old version of the workers.
VERSIONED_WORKFLOWS = [_auto_upgrading(name, unversioned) for name, unversioned in _BY_NAME.items()]
