"""Mark a saga as needing attention, with an event, a metric and a log line."""

from sqlalchemy import Connection

from stepwell.definitions.builtin_events import SagaNeedsAttention
from stepwell.definitions.changes import outbox_row
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import logger, run_transaction
from stepwell.protocol.messages import SagaRef
from stepwell.store import journal
from stepwell.store.errors import describe
from stepwell.store.journal import Entry, SagaRow
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters

FAILURES_BEFORE_ATTENTION = 5


async def count_failure(caller: CallingWorkflow, saga: SagaRef, key: str, error: Exception) -> bool:
    """Count a failure of `key`. Once it has failed too often, ask for attention and return true.

    The count is kept in the database, because Temporal's count of attempts also rises during an outage.
    """
    message = describe(error)
    failures = await run_transaction(
        caller.database, lambda connection: journal.count_failure(connection, caller.saga_id, key, message)
    )
    if failures < FAILURES_BEFORE_ATTENTION:
        return False
    problem = f"{key} keeps failing: {message}"
    await run_transaction(caller.database, lambda connection: ask_for_attention(connection, caller, saga, key, problem))
    return True


def attention_key(key: str, caller: CallingWorkflow) -> str:
    """Return the journal key that records a request for attention, so that each run makes it once."""
    return f"attention:{key}:{caller.run_id}"


def ask_for_attention(
    connection: Connection, caller: CallingWorkflow, saga: SagaRef, key: str, problem: str, *, lasting: bool = False
) -> bool:
    """Commit that the saga needs attention, until `key` commits or the saga ends. Return false if that is known.

    With `lasting`, this is recorded even for a saga that has ended.
    """
    commit = SagaCommit(connection, caller, saga, attention_key(key, caller))
    saga_row = commit.saga_row
    if commit.recorded or commit.ownership_error() or (saga_row.has_ended and not lasting) or key in saga_row.attention:
        return False
    commit.finish(Entry("attention", key, result=problem), [add_problem(saga_row, key, problem)])
    report_problem(caller, problem)
    return True


def add_problem(saga_row: SagaRow, key: str, problem: str) -> OutboxRow:
    """Add a problem to the saga's row, and return the event that must be committed with it."""
    saga_row.attention[key] = problem
    return outbox_row(SagaNeedsAttention(saga_id=saga_row.id, problem=problem), saga_row.id)


def report_problem(caller: CallingWorkflow, problem: str) -> None:
    """Count and log a problem, once its commit has been made."""
    meters.attention.add(1, {"workflow_type": caller.workflow_type})
    logger.error("%r needs attention: %s", caller.saga_id, problem, extra={"saga_id": caller.saga_id})
