"""Store what a run that was continued as new began with. `ops/recovery.py` reads it."""

from sqlalchemy import Connection

from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import ContinuationCall, Reply
from stepwell.protocol.names import SAVE_CONTINUATION
from stepwell.store import journal


def save(connection: Connection, caller: CallingWorkflow, call: ContinuationCall) -> Reply:
    """Replace the saga's continuation. It is no part of the saga's history, so it gets no journal entry."""
    commit = SagaCommit(connection, caller, call.saga, SAVE_CONTINUATION)
    if commit.saga_row.status == "running" and not commit.ownership_error():
        fields = {name: value for name, value in vars(call).items() if name != "saga"}
        journal.set_continuation(connection, commit.saga_row, fields)
        commit.finish_unrecorded()
    return Reply()
