"""The workflow that the relay starts for a subtask: it runs it or undoes it, and answers the saga that asked."""

import asyncio
from dataclasses import asdict

from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.exceptions import ChildWorkflowError, WorkflowAlreadyStartedError
from temporalio.workflow import ParentClosePolicy

from stepwell.errors import Cause
from stepwell.ops.plans import UNDO_WORKFLOW, UndoOrder
from stepwell.protocol.messages import AnswerCall, LookUpCall, Reply, SubtaskOrder
from stepwell.protocol.names import ANSWER, LOOK_UP, SUBTASK_STANDS, SUBTASK_WORKFLOW
from stepwell.protocol.values import Json, Unstorable, to_plain
from stepwell.saga.causes import cause_of
from stepwell.saga.dispatch import despite_cancels, start
from stepwell.saga.interceptor import TRACE_HEADER
from stepwell.saga.run_state import current_run, json_payload

_RECALLED = Cause("cancelled", "recalled", "the saga that delegated it no longer wants it")
_LONGEST_WAIT_SECONDS = 600


@workflow.defn(name=SUBTASK_WORKFLOW, sandboxed=False)
class SubtaskWorkflow:
    """A cancel is the saga's withdrawal of its request."""

    @workflow.run
    async def run(self, order: SubtaskOrder) -> None:
        if order.trace:
            current_run().headers_for_children[TRACE_HEADER] = json_payload({"traceparent": order.trace})
        result, cause = await _carried_out(order) if order.workflow_type else (None, await _undone(order))
        if order.is_abandoned:
            cause = _failure(Cause("failed", "SubtaskFailed", f"The subtask {order.saga_id} was terminated."), cause)
        call = AnswerCall(order.request_id, "committed", result)
        if cause:
            call = AnswerCall(order.request_id, "refused" if cause.kind == "refused" else "failed", asdict(cause))
        await despite_cancels(start(current_run().dispatcher.call(ANSWER, call, Reply, f"Answer: {call.outcome}")))


async def _carried_out(order: SubtaskOrder) -> tuple[Json, Cause | None]:
    assert order.workflow_type and order.input is not None
    try:
        # Cancelled along with this workflow, which then waits until the child has undone itself.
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
        cause = _as_the_parent_hears_it(cause_of(error), order.saga_id)
    if cause.reason == "InputMismatch":  # the saga with that id is somebody else's
        return None, cause
    # One that was terminated has left its work standing, and its parent may go on without it.
    return None, _failure(cause, await despite_cancels(start(_undone(order))))


def _failure(cause: Cause, undoing: Cause | None) -> Cause:
    return Cause("failed", SUBTASK_STANDS, f"{cause.detail or cause.reason} {undoing.detail}") if undoing else cause


async def _undone(order: SubtaskOrder) -> Cause | None:
    # Not for one that has undone itself, or this would take the place of its outcome as the id's latest run.
    standing = (
        await current_run().dispatcher.call(LOOK_UP, LookUpCall(order.saga_id), Reply, "Does its work stand?")
    ).result
    if standing is None:
        return None
    wait = 0.5
    while True:
        try:
            await workflow.execute_child_workflow(
                UNDO_WORKFLOW,
                UndoOrder(_RECALLED, standing["state_model"], is_subtask=True),
                id=order.saga_id,
                parent_close_policy=ParentClosePolicy.ABANDON,
            )
        except WorkflowAlreadyStartedError:  # somebody has started it again, so it has to end first
            await workflow.sleep(wait := min(wait * 2, _LONGEST_WAIT_SECONDS))
        except ChildWorkflowError as error:
            cause = cause_of(error)
            return None if cause.reason == "SagaUndone" else cause
        else:
            return None


def _as_the_parent_hears_it(cause: Cause, saga_id: str) -> Cause:
    if cause.reason == "Refused":
        reason, _, detail = cause.detail.partition(": ")
        return Cause("refused", reason, detail)
    kind = "SubtaskFailed" if cause.kind == "cancelled" or cause.reason.endswith("Error") else cause.reason
    return Cause("failed", kind, f"The subtask {saga_id} failed: {cause.detail or cause.reason}")
