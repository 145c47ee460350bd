"""The workflow that the relay starts for a subtask. It runs or undoes the subtask, and replies to the parent saga."""

import asyncio
from dataclasses import asdict

from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.exceptions import ChildWorkflowError, WorkflowAlreadyStartedError
from temporalio.workflow import ParentClosePolicy

from stepwell.errors import Cause, Refused
from stepwell.ops.messages import UNDO_WORKFLOW, UndoRequest
from stepwell.protocol.messages import AnswerCall, LookUpCall, Reply, SubtaskOrder
from stepwell.protocol.names import ANSWER, LOOK_UP, SUBTASK_NOT_UNDONE, SUBTASK_WORKFLOW
from stepwell.protocol.values import Json, Unstorable, to_plain
from stepwell.saga.causes import cause_of
from stepwell.saga.interceptor import TRACE_HEADER
from stepwell.saga.run_state import current_run, json_payload
from stepwell.saga.tasks import start, wait_through_cancels
from stepwell.timing.retry import SUBTASK_UNDO

_RECALLED = Cause("cancelled", "recalled", "the saga that delegated it no longer wants it")


@workflow.defn(name=SUBTASK_WORKFLOW, sandboxed=False)
class SubtaskWorkflow:
    """Runs or undoes one subtask. The parent saga withdraws its request by cancelling this workflow."""

    @workflow.run
    async def run(self, order: SubtaskOrder) -> None:
        if order.trace:
            current_run().headers_for_children[TRACE_HEADER] = json_payload({"traceparent": order.trace})
        if order.workflow_type:
            result, cause = await _run_subtask(order)
        else:
            result, cause = None, await _undo_subtask(order)
        if order.is_abandoned:
            cause = _combine_causes(
                Cause("failed", "SubtaskFailed", f"The subtask {order.saga_id} was terminated."), cause
            )
        call = AnswerCall(order.request_id, "committed", result)
        if cause:
            call = AnswerCall(order.request_id, "refused" if cause.kind == "refused" else "failed", asdict(cause))
        await wait_through_cancels(start(current_run().dispatcher.call(ANSWER, call, Reply, f"Answer: {call.outcome}")))


async def _run_subtask(order: SubtaskOrder) -> tuple[Json, Cause | None]:
    """Run the subtask as a child workflow, and return its result or the cause of its failure."""
    assert order.workflow_type and order.input is not None
    try:
        # The child is cancelled along with this workflow, which then waits until the child has undone itself.
        result = await workflow.execute_child_workflow(
            order.workflow_type,
            RawValue(Payload(metadata={"encoding": b"json/plain"}, data=order.input.encode())),
            id=order.saga_id,
            parent_close_policy=ParentClosePolicy.REQUEST_CANCEL,
        )
        return to_plain(result, f"The result of {order.saga_id}"), None
    except WorkflowAlreadyStartedError:
        return None, Cause("failed", "SubtaskFailed", f"Another workflow has the id {order.saga_id}.")
    except (ChildWorkflowError, Unstorable, asyncio.CancelledError) as error:
        cause = _cause_for_parent(error, order.saga_id)
    if (cause.kind, cause.reason) == (
        "failed",
        "InputMismatch",
    ):  # An unrelated saga has that id, and must not be undone.
        return None, cause
    # A terminated subtask has not undone its work, and its parent may go on without it.
    return None, _combine_causes(cause, await wait_through_cancels(start(_undo_subtask(order))))


def _combine_causes(cause: Cause, undo_failure: Cause | None) -> Cause:
    return (
        Cause("failed", SUBTASK_NOT_UNDONE, f"{cause.detail or cause.reason} {undo_failure.detail}")
        if undo_failure
        else cause
    )


async def _undo_subtask(order: SubtaskOrder) -> Cause | None:
    """Undo whatever the subtask has committed. Return the cause if that fails."""
    # Skip a subtask that has undone itself, or the undo workflow would hide its outcome as the id's latest run.
    undoable = (
        await current_run().dispatcher.call(LOOK_UP, LookUpCall(order.saga_id), Reply, "Check for work to undo")
    ).result
    if undoable is None:
        return None
    failures = 0
    while True:
        try:
            await workflow.execute_child_workflow(
                UNDO_WORKFLOW,
                UndoRequest(_RECALLED, undoable["state_model"], is_subtask=True),
                id=order.saga_id,
                parent_close_policy=ParentClosePolicy.ABANDON,
            )
        except WorkflowAlreadyStartedError:  # The subtask was started again, and has to end first.
            # `retry` reads the system clock, so workflow code cannot use it.
            failures += 1
            await workflow.sleep(SUBTASK_UNDO.delay(failures))
        except ChildWorkflowError as error:
            cause = cause_of(error)
            return None if cause.reason == "SagaUndone" else cause
        else:
            return None


def _cause_for_parent(error: BaseException, saga_id: str) -> Cause:
    if refusal := Refused.find(error):
        return refusal.as_cause()
    cause = cause_of(error)
    kind = "SubtaskFailed" if cause.kind == "cancelled" or cause.reason.endswith("Error") else cause.reason
    return Cause("failed", kind, f"The subtask {saga_id} failed: {cause.detail or cause.reason}")
