"""The names of Stepwell's activities, workflows, signals and sinks. They are stored, so none may change."""

ASK = "approval:ask"
DECIDE = "approval:decide"
BEGIN_UNDO = "saga:undo"
CLOSE = "saga:close"
CONFIRM = "saga:confirm"
REQUEST = "saga:request"
DISPATCH = "saga:dispatch"
ANSWER = "saga:answer"
SUBTASK_WORKFLOW = "StepwellSubtask"
SUBTASK_STANDS = "SubtaskStands"
LEASE = "saga:lease"
LOOK_UP = "recovery:look_up"
READ_STATE = "saga:state"
ANSWERED_SIGNAL = "stepwell_answered"
# With `ANSWERED_SIGNAL`: whatever the saga waits for, it is to ask the database again.
LOOK_AGAIN = "saga:look_again"
MIRROR = "mirror_checkpoint"
UNDO_UNKNOWN = "saga:undo_unknown_step"
UNDO_REQUEST = "saga:undo_request"
RECEIPT_FIELD = "stepwell_receipt"
# The relay's own sinks. An event's header `needs` is a LIKE pattern for the name of a sink that it must reach.
HANDLERS_SINK = "handlers of "
WAKING_SINK = "waiting sagas"


def subtask_id(parent_id: str, name: str) -> str:
    return f"{parent_id}/{name}"


def subtask_workflow_id(event_id: str, saga_id: str) -> str:
    return f"subtask:{event_id}:{saga_id}"


def undo_activity(step_name: str) -> str:
    return f"undo:{step_name}"
