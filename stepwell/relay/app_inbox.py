"""The relay's sink for an app's handlers, which loses no event while relays of different versions run together."""

from dataclasses import asdict
from functools import partial

from sqlalchemy import Connection

from stepwell.definitions.builtin_events import RequestWithdrawal
from stepwell.errors import Cause
from stepwell.execution.requests import WITHDRAWN, store_reply
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.relay.inbox import Inbox, is_withdrawal, routed_type
from stepwell.relay.message import Message
from stepwell.relay.sink import Unavailable
from stepwell.store import handlers
from stepwell.store.inbox import HandlerOutcome


class AppInbox(Inbox):
    """An inbox that sets an event aside for each handler that the app has registered and this relay lacks."""

    def __init__(self, runtime: WorkerRuntime, sink_name: str) -> None:
        super().__init__(runtime)
        self._sink_name = sink_name

    async def deliver(self, message: Message) -> None:
        """Set the event aside for the handlers that cannot take it now, and run the others."""
        deferred = await run_transaction(self.runtime.database, partial(self._set_aside, message=message))
        if deferred is not None:
            await self.receive(message, without=deferred)

    def _set_aside(self, connection: Connection, message: Message) -> set[str] | None:
        """Return the handlers for which the event was set aside, or `None` if it is a request that was declined."""
        event_type = routed_type(message)
        own_names = {handler.name for handler in self.handlers if handler.event_type == event_type}
        registered = handlers.of_any_version(connection, self._sink_name, event_type, message.key)
        if not (own_names or registered):
            # A relay of format 1, which did not register its handlers, has subscribed to this type.
            raise Unavailable(f"this relay has no handler for {event_type}")
        if event_type not in self.runtime.registry.request_handlers and _decline_unanswerable(connection, message):
            connection.commit()
            return None

        # If no handler takes this version of the event, it is kept for the handlers of its other versions.
        recipients = [handler for handler in registered if handler.event_type == event_type] or registered
        if event_type != message.type:
            recipients = [handler for handler in recipients if handler.replies and is_withdrawal(message)]
        deferred = {
            handler.name
            for handler in recipients
            if handler.is_expected and (handler.name not in own_names or handler.is_behind)
        }
        for name in sorted(deferred):
            handlers.keep(connection, self._sink_name, name, event_type, message.key, message.id)
        connection.commit()
        return deferred


def _decline_unanswerable(connection: Connection, message: Message) -> bool:
    """Answer a request or a withdrawal for which this relay has no replying handler, and return whether it did.

    A request that no handler can answer must not be carried out either.
    """
    if not ("request" in message.headers or is_withdrawal(message)):
        return False
    event_type = routed_type(message)
    answered_here, answered_elsewhere = handlers.who_may_answer(connection, event_type)
    if answered_elsewhere:
        return False
    if is_withdrawal(message):
        store_reply(connection, message.read(RequestWithdrawal).request_id, WITHDRAWN)
        return True
    if answered_here:
        return False
    reason = f"No handler answers {event_type}, so it was not carried out. Annotate one with the model that it returns."
    store_reply(
        connection, message.id, HandlerOutcome("failed", asdict(Cause("failed", "RequestUnanswerable", reason)))
    )
    return True
