"""The `stepwell.inbox` and `stepwell.requests` tables: which events were handled, and how requests were answered."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from sqlalchemy import Connection, text

from stepwell.errors import StepwellError
from stepwell.protocol.values import Json, as_text
from stepwell.store.keys import PayloadCipher
from stepwell.store.outbox import OutboxRow, events_parameter
from stepwell.store.timeouts import timeouts_sql

# A handler's answer and a withdrawal compete for one inbox row under this consumer name, so only one can happen.
ANSWER = "answer"


@dataclass(frozen=True)
class HandlerOutcome:
    """The outcome of handling one event. If the handler refused or failed, `result` is a `Cause`."""

    outcome: Literal["committed", "refused", "failed"]
    result: Json = None
    notes: Json = None


def claim(connection: Connection, consumer: str, event_id: str, timeout: timedelta) -> bool:
    """Claim an event for a consumer, and set the transaction's timeouts. Return false for a duplicate.

    This waits for any open transaction that has made the same claim.
    """
    query = f"""
        WITH claim AS (
            INSERT INTO stepwell.inbox (consumer, event_id) VALUES (%(consumer)s, %(id)s) ON CONFLICT DO NOTHING
            RETURNING 1
        )
        SELECT EXISTS (SELECT FROM claim), {timeouts_sql(timeout)}
    """
    return bool(connection.exec_driver_sql(query, {"consumer": consumer, "id": event_id}).scalar())


def record(
    connection: Connection, consumer: str, event_id: str, handled: HandlerOutcome, events: Sequence[OutboxRow]
) -> None:
    """Write the outcome to the claimed row, and the handler's events to the outbox."""
    written = connection.exec_driver_sql(
        """
        UPDATE stepwell.inbox SET outcome = %(outcome)s, result = %(result)s, notes = %(notes)s
        WHERE consumer = %(consumer)s AND event_id = %(id)s AND outcome IS NULL
        RETURNING stepwell.emit(%(events)s::jsonb)
        """,
        {
            "consumer": consumer,
            "id": event_id,
            "outcome": handled.outcome,
            "result": as_text(handled.result),
            "notes": as_text(handled.notes) if handled.notes else None,
            "events": events_parameter(events),
        },
    )
    if written.rowcount != 1:
        raise StepwellError("it rolled back the transaction that Stepwell had opened for it")


def add(
    connection: Connection, consumer: str, event_id: str, handled: HandlerOutcome, cipher: PayloadCipher | None = None
) -> bool:
    """Claim an event and record its outcome in one statement. Return false for a duplicate."""
    # This uses `text()`, because a service's own engine may have any driver.
    query = """
        INSERT INTO stepwell.inbox (consumer, event_id, outcome, result, notes)
        VALUES (:consumer, :id, :outcome, :result, :notes) ON CONFLICT DO NOTHING RETURNING 1
    """
    dump = cipher.dump if cipher else as_text
    stored = {"result": dump(handled.result), "notes": dump(handled.notes) if handled.notes else None}
    parameters = {"consumer": consumer, "id": event_id, "outcome": handled.outcome, **stored}
    return bool(connection.execute(text(query), parameters).scalar())


def answer_to(connection: Connection, request_id: str) -> HandlerOutcome | None:
    """Return the answer to a request, or `None` if it has none yet."""
    query = "SELECT outcome, result, notes FROM stepwell.inbox WHERE consumer = %s AND event_id = %s"
    row = connection.exec_driver_sql(query, (ANSWER, request_id)).first()
    cipher = PayloadCipher(connection)
    return HandlerOutcome(row.outcome, cipher.load(row.result), cipher.load_optional(row.notes)) if row else None


def add_request(
    connection: Connection, request_id: str, saga_id: str, *, same_database: bool, subtask_id: str | None
) -> None:
    """Record which saga made a request, and which subtask it is for, if any."""
    query = "INSERT INTO stepwell.requests VALUES (%s, %s, %s, %s)"
    connection.exec_driver_sql(query, (request_id, saga_id, same_database, subtask_id))


def is_local_request(connection: Connection, event_id: str) -> bool:
    """Return whether an event is a request that is to be handled on this same database."""
    query = "SELECT same_database FROM stepwell.requests WHERE id = %s"
    return bool(connection.exec_driver_sql(query, (event_id,)).scalar())


def requester_of(connection: Connection, request_id: str) -> str | None:
    """Return the id of the saga that made a request, or `None` if it was not made on this database."""
    return connection.exec_driver_sql("SELECT saga_id FROM stepwell.requests WHERE id = %s", (request_id,)).scalar()


def is_subtask(connection: Connection, saga_id: str) -> bool:
    """Return whether another saga delegated this one."""
    query = "SELECT EXISTS (SELECT FROM stepwell.requests WHERE subtask_id = %s)"
    return bool(connection.exec_driver_sql(query, (saga_id,)).scalar())


def is_saga_id_taken(connection: Connection, subtask_id: str) -> bool:
    """Return whether an id already belongs to a saga or to a subtask."""
    query = """
        SELECT EXISTS (SELECT FROM stepwell.sagas WHERE id = %(id)s)
            OR EXISTS (SELECT FROM stepwell.requests WHERE subtask_id = %(id)s)
    """
    return bool(connection.exec_driver_sql(query, {"id": subtask_id}).scalar())


def unfinished_subtask(connection: Connection, request_id: str) -> str | None:
    """Return the id of a request's subtask, or `None` if it has none or it has ended as the request asked."""
    query = """
        SELECT subtask_id FROM stepwell.requests AS request LEFT JOIN stepwell.sagas ON sagas.id = subtask_id
        WHERE request.id = %s AND coalesce(status, '') NOT IN ('undone', 'dismissed') AND (
            status IS DISTINCT FROM 'completed'
            -- A second request for a subtask recalls it.
            OR EXISTS (SELECT FROM stepwell.requests WHERE subtask_id = request.subtask_id AND id <> request.id)
        )
    """
    return connection.exec_driver_sql(query, (request_id,)).scalar()


def is_unanswered(connection: Connection, request_id: str) -> bool:
    """Return whether this database has the request, and no answer to it."""
    return requester_of(connection, request_id) is not None and answer_to(connection, request_id) is None
