"""Mark a saga as needing attention, with an event, a metric and a log line."""

from sqlalchemy import Connection

from stepwell.definitions.builtin_events import SagaNeedsAttention
from stepwell.definitions.changes import outbox_row
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import attempt, logger
from stepwell.protocol.messages import SagaRef
from stepwell.store import journal
from stepwell.store.errors import describe
from stepwell.store.journal import Entry, SagaRow
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters

FAILURES_BEFORE_ATTENTION = 5


async def keeps_failing(caller: CallingWorkflow, saga: SagaRef, key: str, error: Exception) -> bool:
    """Count a failure that is not an outage. Past the limit, put it to a person.

    The count is in the database and not Temporal's, which an outage would run up.
    """
    message = describe(error)
    failures = await attempt(
        caller.database, lambda connection: journal.count_failure(connection, caller.saga_id, key, message)
    )
    if failures < FAILURES_BEFORE_ATTENTION:
        return False
    await attempt(caller.database, lambda c: ask_for_attention(c, caller, saga, key, f"{key} keeps failing: {message}"))
    return True


def attention_key(key: str, caller: CallingWorkflow) -> str:
    return f"attention:{key}:{caller.run_id}"


def ask_for_attention(
    connection: Connection, caller: CallingWorkflow, saga: SagaRef, key: str, problem: str, *, lasting: bool = False
) -> bool:
    """Mark the saga, with an event and a metric, until `key` commits or the saga ends well. False if that is no news.

    A `lasting` mark is made even on a saga that has ended.
    """
    commit = SagaCommit(connection, caller, saga, attention_key(key, caller))
    saga_row = commit.saga_row
    if commit.recorded or commit.foreign() or (saga_row.has_ended and not lasting) or key in saga_row.attention:
        return False
    commit.finish(Entry("attention", key, result=problem), [mark(saga_row, key, problem)])
    announce(caller, problem)
    return True


def mark(saga_row: SagaRow, key: str, problem: str) -> OutboxRow:
    saga_row.attention[key] = problem
    return outbox_row(SagaNeedsAttention(saga_id=saga_row.id, problem=problem), saga_row.id)


def announce(caller: CallingWorkflow, problem: str) -> None:
    meters.attention.add(1, {"workflow_type": caller.workflow_type})
    logger.error("%r needs attention: %s", caller.saga_id, problem, extra={"saga_id": caller.saga_id})
