"""What a workflow must find out before it keys a handler's calls by their message. See `saga/handlers.py`."""

from datetime import datetime

from sqlalchemy import Connection
from temporalio import activity
from temporalio.api.enums.v1 import WorkflowTaskFailedCause
from temporalio.api.history.v1 import HistoryEvent
from temporalio.service import RPCError

from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.workflow_status import is_gone
from stepwell.protocol.messages import DroppedSignalsCall, MessageKeysCall, Reply
from stepwell.store import scopes

_RESET = WorkflowTaskFailedCause.WORKFLOW_TASK_FAILED_CAUSE_RESET_WORKFLOW


def adopt(connection: Connection, caller: CallingWorkflow, call: MessageKeysCall) -> Reply:
    """Return whether the run may key its handlers' calls by message."""
    may = scopes.adopt_message_keys(connection, caller.saga_id, datetime.fromisoformat(call.run_began))
    connection.commit()
    return Reply(may)


async def were_signals_dropped(caller: CallingWorkflow, call: DroppedSignalsCall) -> Reply:
    """Return whether the latest reset in a run's history left out signals, instead of applying them again."""
    events = await _events_of(caller.saga_id, call.run_id)
    resets = [event for event in events if event.workflow_task_failed_event_attributes.cause == _RESET]
    if not resets:
        return Reply(True)  # Temporal has forgotten the run, so whatever comes now is new.
    reset = resets[-1]
    # The server applies them again, all or none, before it schedules the next workflow task.
    for event in events[reset.event_id :]:
        if event.HasField("workflow_task_scheduled_event_attributes"):
            break
        if _is_signal(event):
            return Reply(False)
    earlier = await _events_of(caller.saga_id, reset.workflow_task_failed_event_attributes.base_run_id)
    abandoned = earlier[reset.event_id - 1 :]
    went_on = not earlier or earlier[-1].HasField("workflow_execution_continued_as_new_event_attributes")
    return Reply(went_on or any(map(_is_signal, abandoned)))


def _is_signal(event: HistoryEvent) -> bool:
    return event.HasField("workflow_execution_signaled_event_attributes")


async def _events_of(workflow_id: str, run_id: str) -> list[HistoryEvent]:
    try:
        return list((await activity.client().get_workflow_handle(workflow_id, run_id=run_id).fetch_history()).events)
    except RPCError as error:
        if is_gone(error):
            return []
        raise
