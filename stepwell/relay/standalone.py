"""The outbox and the inbox inside a transaction of your own, for a service that has no Temporal."""

from pydantic import BaseModel
from sqlalchemy import Connection
from sqlalchemy.orm import Session

from stepwell.definitions.changes import outbox_row
from stepwell.relay.message import Message
from stepwell.store import inbox, outbox
from stepwell.store.inbox import HandlerOutcome
from stepwell.store.user_connection import UserConnection


def emit(transaction: Session | Connection, event: BaseModel, *, key: object) -> None:
    """Add an event to the outbox, to be delivered only if your transaction commits.

    Call it after your writes, so that their row locks put the events of concurrent transactions in order. With an
    `AsyncSession` or an `AsyncConnection`, call it as `await session.run_sync(emit, event, key=...)`.

    Args:
        transaction: Your session or connection. A session is flushed first.
        event: The event, as a Pydantic model.
        key: The ordering key, such as an order's id. Events with the same key are delivered in order.

    Raises:
        TypeError: `transaction` is not a synchronous session or connection, or `event` is not a Pydantic model.
        StepwellError: The event cannot be stored, as when it is larger than 1 MiB with its envelope.
    """
    connection, row = _connection_of(transaction), outbox_row(event, key)
    if isinstance(connection, UserConnection):
        # This is inside a step, where the event must keep its place among those of `tx.emit`.
        connection.stage(row)
    else:
        outbox.insert(connection, [row])


def first_delivery(transaction: Session | Connection, consumer: str, message: Message) -> bool:
    """Record an event in the inbox, and return whether this is the first time that the consumer has seen it.

    Do the event's work in the same transaction, and only if the result is true. With an `AsyncSession` or an
    `AsyncConnection`, call it as `await session.run_sync(first_delivery, consumer, message)`.

    Args:
        transaction: Your session or connection. A session is flushed first.
        consumer: A stable name for the code that handles the event.
        message: The event that was received.

    Returns:
        `True` once for each consumer and event. If the transaction rolls back, the next delivery is the first again.

    Raises:
        TypeError: `transaction` is not a synchronous session or connection.
    """
    return inbox.add(_connection_of(transaction), f"handler:{consumer}", message.identity, HandlerOutcome("committed"))


def _connection_of(transaction: Session | Connection) -> Connection:
    if isinstance(transaction, Session):
        # An ORM event listener may call this during a flush, and a flush cannot be nested.
        if not transaction._flushing:
            transaction.flush()
        return transaction.connection()
    if not isinstance(transaction, Connection):
        raise TypeError("Pass a Session or a Connection. With an async one, use `await session.run_sync(...)`.")
    return transaction
