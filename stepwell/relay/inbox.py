"""Pass an event to each of its handlers, even if some of them fail, and fail the requests that none will get."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from functools import partial

from opentelemetry import context
from sqlalchemy import Connection

from stepwell.definitions.builtin_events import RequestDeclined, RequestWithdrawal
from stepwell.definitions.event import type_of
from stepwell.definitions.handler import Handler
from stepwell.errors import Cause
from stepwell.execution.requests import WITHDRAWN, store_reply
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.relay.handler_call import HandlerCall
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.store import backlog, handlers, inbox
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.handlers import KnownHandler
from stepwell.store.inbox import HandlerOutcome
from stepwell.telemetry import spans
from stepwell.text.escaping import printable

_TRANSIENT = (ErrorKind.OUTAGE, ErrorKind.CONFLICT, ErrorKind.LOCKED)
_DROPPED = HandlerOutcome(
    "failed", asdict(Cause("failed", "RequestDropped", "An operator dropped the request, and it was not carried out."))
)


class HandlersFailed(Exception):
    """Some of an event's handlers failed. All the others have committed."""

    def __init__(self, errors: Mapping[str, Exception]) -> None:
        super().__init__("; ".join(f"{name}: {describe(error)}" for name, error in errors.items()))
        self.errors = list(errors.values())


def is_transient(error: Exception) -> bool:
    """Return whether some handler failed only because the database is busy or unreachable."""
    return any(classify(cause) in _TRANSIENT for cause in _causes(error))


def _causes(error: Exception) -> list[Exception]:
    return error.errors if isinstance(error, HandlersFailed) else [error]


class Inbox(Sink):
    """Runs an app's handlers, or with `only` just one of them, once for each event.

    A consumer calls `receive`, and the relay uses the inbox as a sink.
    """

    concurrency = 8

    def __init__(self, runtime: WorkerRuntime, only: Handler | None = None) -> None:
        self.runtime = runtime
        self.handlers = [only] if only else list(runtime.registry.handlers.values())
        self.timeout = 10 + sum(handler.timeout.total_seconds() for handler in self.handlers)

    def register(self, connection: Connection, sink: str) -> list[str]:
        """Record the handlers under the sink's name, and return the event types to route to that sink.

        Raises:
            SetupError: These handlers would replace those of another app.
        """
        known = [KnownHandler(handler.name, handler.event_type, handler.reply is not None) for handler in self.handlers]
        return handlers.register(connection, sink, known)

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        """Handle one event for the relay, and translate the handlers' errors into a sink's."""
        [message] = messages
        try:
            await self.deliver(message)
        except Unavailable as error:
            return {message.id: error}
        except Exception as error:
            causes = _causes(error)
            if outage := next((cause for cause in causes if classify(cause) is ErrorKind.OUTAGE), None):
                raise outage from None
            # The event is no dead letter while a handler may yet succeed, because dropping it would skip that handler.
            may_succeed = is_transient(error) or any(isinstance(cause, TimeoutError) for cause in causes)
            reason = str(error) if isinstance(error, HandlersFailed) else describe(error)
            return {message.id: Unavailable(reason) if may_succeed else Undeliverable(reason)}
        return None

    async def deliver(self, message: Message) -> None:
        """Handle an event that comes from the relay. `AppInbox` overrides this to hold some handlers back."""
        await self.receive(message)

    async def receive(self, message: Message, *, without: Collection[str] = ()) -> None:
        """Run each handler of the event that has not handled it yet, except those named in `without`.

        Raises:
            HandlersFailed: At least one handler failed.
        """
        event_type = routed_type(message)
        trace = context.attach(spans.TRACE_CONTEXT.extract(message.headers))
        errors = {}
        try:
            if "answers" in message.headers:
                await run_transaction(self.runtime.database, partial(_record_reply, message=message))
            for handler in self.handlers:
                if handler.event_type != event_type or handler.name in without:
                    continue
                try:
                    # Each handler has its own task, so that a context variable that it sets cannot reach the next.
                    await asyncio.create_task(self._call_handler(handler, message))
                except Exception as error:
                    errors[handler.name] = error
        finally:
            context.detach(trace)
        if errors:
            raise HandlersFailed(errors)

    async def _call_handler(self, handler: Handler, message: Message) -> None:
        if handler.event_type == message.type:
            is_request = handler.reply is not None and "request" in message.headers
            await HandlerCall(self.runtime, handler, message, message.id if is_request else None).run()
        elif is_withdrawal(message) and handler.reply:
            request_id = message.read(RequestWithdrawal).request_id
            await HandlerCall(self.runtime, handler, message, request_id).answer_with(WITHDRAWN)


def routed_type(message: Message) -> str:
    """Return the type by which a message is routed: a withdrawal has its request's, and a refusal its reply's."""
    return message.headers.get("routeas", message.type)


def is_withdrawal(message: Message) -> bool:
    """Return whether the message withdraws an earlier request."""
    return message.type == type_of(RequestWithdrawal)


def _record_reply(connection: Connection, message: Message) -> None:
    """Store a reply that has come from another database, for the saga that waits for it."""
    if message.type == type_of(RequestDeclined):
        declined = message.read(RequestDeclined)
        cause = Cause(declined.kind, printable(declined.reason), printable(declined.detail))
        handled = HandlerOutcome(declined.kind, asdict(cause))
    else:
        handled = HandlerOutcome("committed", message.data, message.notes and {"result": message.notes})
    store_reply(connection, message.headers["answers"], handled)
    connection.commit()


def fail_dropped_request(connection: Connection, event_id: str) -> None:
    """Tell the waiting saga that no handler will get its request, if the dropped event is a request."""
    if inbox.is_local_request(connection, event_id):
        store_reply(connection, event_id, _DROPPED)


def fail_requests_in_backlog(connection: Connection, sink: str) -> None:
    """Fail the requests in the backlog of a sink that is being removed, except any that may have run elsewhere."""
    for request_id, event_type in backlog.waiting_requests(connection, sink):
        if inbox.is_local_request(connection, request_id) or not _may_be_answered_elsewhere(connection, event_type):
            store_reply(connection, request_id, _DROPPED)


def _may_be_answered_elsewhere(connection: Connection, event_type: str) -> bool:
    _, elsewhere = handlers.who_may_answer(connection, event_type)
    return elsewhere
