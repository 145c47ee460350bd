"""Have the database keep what a long-lived saga's current run began with, so that a recovery can resume from there.

From its first input, the workflow would wait out every old timer again, and lack what its old messages had changed.
"""

from temporalio import workflow

from stepwell.protocol.messages import ContinuationCall, Reply
from stepwell.protocol.names import SAVE_CONTINUATION
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.run_state import CARRIED_HEADER
from stepwell.saga.tasks import start


def save_continuation(tracker: CallTracker) -> None:
    """Start saving the run's input and header, ahead of the saga's other calls. Too large an input is not saved."""
    run, info = tracker.run, workflow.info()
    if not (info.continued_run_id and run.start and run.start.input is not None):
        return
    packed_input, carried = run.start.input, info.headers[CARRIED_HEADER].data.decode()
    call = ContinuationCall(tracker.next_saga_ref(), info.workflow_type, info.task_queue, packed_input, carried)
    tracker.hold_calls_for(start(run.dispatcher.call(SAVE_CONTINUATION, call, Reply, "Save where this run began")))
