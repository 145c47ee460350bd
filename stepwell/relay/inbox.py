"""Give an event to each handler that wants it, whatever becomes of the others."""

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
from stepwell.execution.requests import WITHDRAWN, give_answer
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import attempt
from stepwell.relay.handling import Handling
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.store import backlog, handlers, inbox
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.handlers import KnownHandler
from stepwell.store.inbox import Handled
from stepwell.telemetry import spans
from stepwell.text.escaping import printable

_DROPPED = Handled(
    "failed", asdict(Cause("failed", "RequestDropped", "An operator dropped the request, and it was not carried out."))
)


class HandlersFailed(Exception):
    """Each of the others has had the event."""

    def __init__(self, errors: Mapping[str, Exception]) -> None:
        super().__init__("; ".join(f"{name}: {describe(error)}" for name, error in errors.items()))
        self.errors = list(errors.values())


def may_pass(error: Exception) -> bool:
    """Whether some handler has failed only because the database is busy or away."""
    return any(classify(one) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT, ErrorKind.LOCKED) for one in _each(error))


def _each(error: Exception) -> list[Exception]:
    return error.errors if isinstance(error, HandlersFailed) else [error]


class Inbox(Sink):
    """Fed by a consumer on a broker, or by the relay. With `only`, it has just that one of the app's handlers."""

    concurrency = 8

    def __init__(self, runtime: WorkerRuntime, only: Handler | None = None) -> None:
        self._runtime = runtime
        self._handlers = [only] if only else list(runtime.registry.handlers.values())
        self.timeout = 10 + sum(one.timeout.total_seconds() for one in self._handlers)

    def register(self, connection: Connection, sink: str) -> list[str]:
        """Raises `SetupError` if another app's handlers would take the place of these. Gives the types to route."""
        known = [KnownHandler(one.name, one.event_type, one.reply is not None) for one in self._handlers]
        return handlers.register(connection, sink, known)

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        [message] = messages
        try:
            await self._deliver(message)
        except Unavailable as error:
            return {message.id: error}
        except Exception as error:
            if outage := next((one for one in _each(error) if classify(one) is ErrorKind.OUTAGE), None):
                raise outage from None
            # Not a dead letter while one handler may yet succeed, or dropping it would cost that one the event.
            passes = may_pass(error) or any(isinstance(one, TimeoutError) for one in _each(error))
            why = str(error) if isinstance(error, HandlersFailed) else describe(error)
            return {message.id: Unavailable(why) if passes else Undeliverable(why)}
        return None

    async def _deliver(self, message: Message) -> None:
        await self.receive(message)

    async def receive(self, message: Message, *, without: Collection[str] = ()) -> None:
        """Returns once every handler of this event has committed, now or before, but for those named in `without`."""
        wanting = [one for one in self._handlers if one.event_type == routed_type(message) and one.name not in without]
        trace = context.attach(spans.TRACE_CONTEXT.extract(message.headers))
        errors = {}
        try:
            if "answers" in message.headers:
                await attempt(self._runtime.database, partial(_take_reply, message=message))
            for handler in wanting:
                try:
                    # In a task, or a context variable that one sets would reach the next.
                    await asyncio.create_task(self._give(handler, message))
                except Exception as error:
                    errors[handler.name] = error
        finally:
            context.detach(trace)
        if errors:
            raise HandlersFailed(errors)

    async def _give(self, handler: Handler, message: Message) -> None:
        if handler.event_type == message.type:
            is_request = handler.reply is not None and "request" in message.headers
            await Handling(self._runtime, handler, message, message.id if is_request else None).run()
        elif _is_withdrawal(message) and handler.reply:
            request_id = message.read(RequestWithdrawal).request_id
            await Handling(self._runtime, handler, message, request_id).conclude(WITHDRAWN)


class AppInbox(Inbox):
    """The relay's sink for an app. It keeps an event for each handler that the app has had and this relay has not."""

    def __init__(self, runtime: WorkerRuntime, sink: str) -> None:
        super().__init__(runtime)
        self._sink = sink

    async def _deliver(self, message: Message) -> None:
        kept = await attempt(self._runtime.database, partial(self._set_aside, message=message))
        if kept is not None:
            await self.receive(message, without=kept)

    def _set_aside(self, connection: Connection, message: Message) -> set[str] | None:
        """Gives the handlers that it is kept for, or `None` for a request that has been declined."""
        kind = routed_type(message)
        own = {one.name for one in self._handlers if one.event_type == kind}
        known = handlers.of_any_version(connection, self._sink, kind, message.key)
        if not (own or known):
            raise Unavailable(f"this relay has no handler for {kind}")  # a relay of format 1 has asked for the type
        if kind not in self._runtime.registry.answerers and _decline_unanswerable(connection, message):
            connection.commit()
            return None
        # With no handler of this very version, it is for those of the others.
        wanting = [one for one in known if one.event_type == kind] or known
        if kind != message.type:
            wanting = [one for one in wanting if one.replies and _is_withdrawal(message)]
        kept = {one.name for one in wanting if one.is_expected and (one.name not in own or one.is_behind)}
        for name in sorted(kept):
            handlers.keep(connection, self._sink, name, kind, message.key, message.id)
        connection.commit()
        return kept


def routed_type(message: Message) -> str:
    """A withdrawal goes where its request went, and a refusal where the reply would have."""
    return message.headers.get("routeas", message.type)


def _is_withdrawal(message: Message) -> bool:
    return message.type == type_of(RequestWithdrawal)


def _decline_unanswerable(connection: Connection, message: Message) -> bool:
    """For a relay that has no handler that answers. A request that none can answer must not be carried out either."""
    if not ("request" in message.headers or _is_withdrawal(message)):
        return False
    here, elsewhere = handlers.who_may_answer(connection, kind := routed_type(message))
    if elsewhere:
        return False
    if _is_withdrawal(message):
        give_answer(connection, message.read(RequestWithdrawal).request_id, WITHDRAWN)
        return True
    if not here:
        why = f"No handler answers {kind}, so it was not carried out. Annotate one with the model that it returns."
        give_answer(connection, message.id, Handled("failed", asdict(Cause("failed", "RequestUnanswerable", why))))
    return not here


def _take_reply(connection: Connection, message: Message) -> None:
    """A reply from another database."""
    request_id = message.headers["answers"]
    handled = Handled("committed", message.data, message.notes and {"result": message.notes})
    if message.type == type_of(RequestDeclined):
        declined = message.read(RequestDeclined)
        handled = Handled(
            declined.kind, asdict(Cause(declined.kind, printable(declined.reason), printable(declined.detail)))
        )
    give_answer(connection, request_id, handled)
    connection.commit()


def decline_dropped(connection: Connection, event_id: str) -> None:
    """If this event is a request, its saga must hear that no handler will get it."""
    if inbox.is_local_request(connection, event_id):
        give_answer(connection, event_id, _DROPPED)


def decline_forgotten(connection: Connection, sink: str) -> None:
    """Likewise for the requests in a sink that is given up, but for one that may have been carried out elsewhere."""
    for request_id, kind in backlog.waiting_requests(connection, sink):
        if inbox.is_local_request(connection, request_id) or not handlers.who_may_answer(connection, kind)[1]:
            give_answer(connection, request_id, _DROPPED)
