"""The names of Stepwell's activities, workflows, signals and sinks. They are stored, so none may change."""

# Activities.
ASK = "approval:ask"
DECIDE = "approval:decide"
ASK_WITH_TERMS = "approval:ask_with_terms"
SUBMIT = "approval:submit"
BEGIN_UNDO = "saga:undo"
CLOSE = "saga:close"
OPEN_SCOPE = "saga:open_scope"
ADOPT_MESSAGE_KEYS = "saga:message_keys"
FIND_DROPPED_SIGNALS = "saga:dropped_signals"
SAVE_CONTINUATION = "saga:continued"
CONFIRM = "saga:confirm"
REQUEST = "saga:request"
DISPATCH = "saga:dispatch"
ANSWER = "saga:answer"
LEASE = "saga:lease"
# It takes the same calls as LEASE, under a name that a worker of format 1, which has no queue, does not know.
QUEUED_LEASE = "saga:queued_lease"
WATCH_LEASE = "saga:watch_lease"
LOOK_UP = "recovery:look_up"
READ_STATE = "saga:state"
MIRROR = "mirror_checkpoint"
UNDO_UNKNOWN = "saga:undo_unknown_step"
UNDO_REQUEST = "saga:undo_request"
UNDO_GRAPH = "saga:undo_graph"

# The workflow that starts or undoes a subtask.
SUBTASK_WORKFLOW = "StepwellSubtask"
# The error type of a subtask that failed, but whose work has not been undone.
SUBTASK_NOT_UNDONE = "SubtaskStands"

# The signal that wakes a saga when something that it waits for is in the database.
ANSWERED_SIGNAL = "stepwell_answered"
# An argument of that signal, which makes the saga check the database again for everything that it waits for.
RECHECK_ALL = "saga:look_again"

# The field of an activity's reply that holds its `Receipt`.
RECEIPT_FIELD = "stepwell_receipt"

# The relay's built-in sinks. An event's `needs` header is a LIKE pattern for the name of a sink that it must reach.
HANDLERS_SINK = "handlers of "
WAKING_SINK = "waiting sagas"


def subtask_id(parent_id: str, name: str) -> str:
    """Return a subtask's saga id, which is also the id of the workflow that does its work."""
    return f"{parent_id}/{name}"


def subtask_workflow_id(event_id: str, saga_id: str) -> str:
    """Return the id of the `SUBTASK_WORKFLOW` that carries out one dispatch or recall event."""
    return f"subtask:{event_id}:{saga_id}"


def undo_activity(step_name: str) -> str:
    """Return the name of the activity that undoes a step or an effect."""
    return f"undo:{step_name}"


def agent_activity(agent_name: str) -> str:
    """Return the name of the activity that runs a round of an agent."""
    return f"agent:{agent_name}"


def messages_activity(agent_name: str) -> str:
    """Return the name of the activity that reads the messages of an agent's run."""
    return f"messages:{agent_name}"


def graph_activity(graph_name: str) -> str:
    """Return the name of the activity that runs a round of a graph."""
    return f"graph:{graph_name}"
