"""The outbox and the inbox inside a transaction of your own, for a service that has no Temporal.

With an `AsyncSession` or an `AsyncConnection`, call them as `await session.run_sync(emit, event, key=...)`.
"""

from pydantic import BaseModel
from sqlalchemy import Connection
from sqlalchemy.orm import Session

from stepwell.definitions.changes import outbox_row
from stepwell.relay.message import Message
from stepwell.store import inbox, outbox
from stepwell.store.inbox import Handled
from stepwell.store.user_connection import UserConnection


def emit(transaction: Session | Connection, event: BaseModel, *, key: object) -> None:
    """The event leaves only if your transaction commits. Call it after your writes, whose locks then order it."""
    connection, row = _connection(transaction), outbox_row(event, key)
    if isinstance(connection, UserConnection):
        connection.stage(row)  # inside a step, where it must keep its place among those of `tx.emit`
    else:
        outbox.insert(connection, [row])


def first_delivery(transaction: Session | Connection, consumer: str, message: Message) -> bool:
    """True only once for each consumer and event, provided that your transaction commits. Do the work if it is."""
    return inbox.add(_connection(transaction), f"handler:{consumer}", message.identity, Handled("committed"))


def _connection(transaction: Session | Connection) -> Connection:
    if isinstance(transaction, Session):
        if not transaction._flushing:  # as it is in a listener
            transaction.flush()
        return transaction.connection()
    if not isinstance(transaction, Connection):
        raise TypeError("Pass a Session or a Connection. With an async one, use `await session.run_sync(...)`.")
    return transaction
