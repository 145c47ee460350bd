"""The two calls that only read: the saga's state, and whether its known commits are there."""

from sqlalchemy import Connection

from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.state import apply_updates
from stepwell.protocol.messages import ConfirmCall, Reply, StateCall
from stepwell.protocol.names import CONFIRM
from stepwell.store.journal import Entry


def read_state(connection: Connection, caller: CallingWorkflow, call: StateCall) -> Reply:
    """Return the saga's state. The reading is recorded, so that a later run gets the same and takes the same path."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply(commit.recorded.result)
    # The defaults are stored too, or a default factory would make another value in each run of the workflow.
    state = apply_updates(caller.runtime.registry.state(call.saga.state), commit.saga_row.state, [])
    commit.finish(Entry("state", "read", result=state), state=state)
    return Reply(state)


def confirm(connection: Connection, caller: CallingWorkflow, call: ConfirmCall) -> Reply:
    """Check the call's known checkpoints. The claim does that, so nothing is committed."""
    SagaCommit(connection, caller, call.saga, CONFIRM)
    return Reply()
