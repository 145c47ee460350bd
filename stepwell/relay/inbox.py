"""Handlers, behind the inbox: an event's writes, its record and what it emits are one commit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial

from opentelemetry import context
from opentelemetry.trace import Span, SpanKind
from sqlalchemy import Connection

from stepwell.errors import Refused
from stepwell.events import RequestDeclined, RequestWithdrawal, type_of
from stepwell.handlers import Handler
from stepwell.protocol import Cause
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.steps.attempts import attempt, failure_of, logger
from stepwell.steps.changes import outbox_row
from stepwell.steps.commit import Runtime
from stepwell.steps.requests import WITHDRAWN, give_answer, wake
from stepwell.steps.transaction import Scope, call_in_transaction, is_blocking
from stepwell.store import inbox
from stepwell.store.faults import Fault, classify, describe
from stepwell.store.inbox import ANSWER, Handled
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters, spans
from stepwell.text import printable


class Inbox(Sink):
    """Fed by the relay, or by a consumer on a broker."""

    concurrency = 8

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.timeout = 10 + sum(one.timeout.total_seconds() for one in runtime.registry.handlers.values())

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        [message] = messages
        kind = message.headers.get("routeas", message.type)
        if not any(one.event_type == kind for one in self._runtime.registry.handlers.values()):
            # In a rolling deploy, a newer relay has asked for this type.
            return {message.id: Unavailable(f"this relay has no handler for {kind}")}
        try:
            await self.receive(message)
        except Exception as error:
            fault = classify(error)
            if fault is Fault.OUTAGE:
                raise
            passes = fault in (Fault.CONFLICT, Fault.LOCKED) or isinstance(error, TimeoutError)
            return {message.id: Unavailable(describe(error)) if passes else Undeliverable(describe(error))}
        return None

    async def receive(self, message: Message) -> None:
        """Returns once every handler of this event has committed, now or before."""
        database, registry = self._runtime.database, self._runtime.registry
        trace = context.attach(spans.TRACE_CONTEXT.extract(message.headers))
        try:
            if "answers" in message.headers:
                await attempt(database, partial(_take_reply, message=message))
            if message.type == type_of(RequestWithdrawal) and (
                answerer := registry.answerers.get(message.headers.get("routeas", ""))
            ):
                request_id = message.read(RequestWithdrawal).request_id
                await _Handling(self._runtime, answerer, message, request_id).conclude(WITHDRAWN)
            for handler in registry.handlers.values():
                if handler.event_type == message.type:
                    is_request = handler.reply is not None and "request" in message.headers
                    await _Handling(self._runtime, handler, message, message.id if is_request else None).run()
        finally:
            context.detach(trace)


@dataclass(frozen=True)
class _Handling:
    runtime: Runtime
    handler: Handler
    message: Message
    request_id: str | None

    async def run(self) -> None:
        handler = self.handler
        try:
            await attempt(
                self.runtime.database, self._commit, timeout=handler.timeout, blocking=is_blocking(handler.function)
            )
        except Exception as error:
            # A saga waits for this one, so it must hear that it cannot succeed. Any other goes to the dead letters.
            if not self.request_id or classify(error) is not Fault.PERMANENT:
                raise
            await self.conclude(Handled("failed", asdict(failure_of(f"Handler {handler.name}", error))))

    async def conclude(self, handled: Handled) -> None:
        """Answer a request without running its handler, unless it has its answer."""
        await attempt(self.runtime.database, partial(self._commit, handled=handled))

    def _commit(self, connection: Connection, handled: Handled | None = None) -> None:
        handler, request_id, fault_points = self.handler, self.request_id, self.runtime.fault_points
        consumer, event_id = (ANSWER, request_id) if request_id else (f"handler:{handler.name}", self.message.identity)
        if not inbox.claim(connection, consumer, event_id, handler.timeout):
            meters.repeats.add(1, {"kind": "event"})
            return
        requester = inbox.requester_of(connection, request_id) if request_id else None
        if request_id and not requester and self.message.headers.get("request") == "local":
            # Its saga withdraws it in its own database, which would not stop it being carried out here.
            logger.warning(
                "The request %s is for a handler in its sender's own database, and is passed over.", request_id
            )
            return

        events: list[OutboxRow] = []
        span = spans.tracer.start_span(f"handle {handler.name}", kind=SpanKind.CONSUMER)
        if handled is None:
            handled, events = self._call(connection, span)
        if request_id and handled.outcome != "committed":
            assert handler.reply
            declined = RequestDeclined(**handled.result)
            events = [outbox_row(declined, request_id, answers=request_id, routeas=type_of(handler.reply))]
        if request_id and requester:
            events.append(wake(requester, request_id))
        elif request_id:
            events[-1].headers["needs"] = "%"  # the reply, which must find its way to another database
        inbox.record(connection, consumer, event_id, handled, events)
        fault_points.before_commit("", f"handler:{handler.name}")
        connection.commit()
        fault_points.after_commit("", f"handler:{handler.name}")
        span.set_attribute("stepwell.outcome", handled.outcome)
        span.end()

    def _call(self, connection: Connection, span: Span) -> tuple[Handled, list[OutboxRow]]:
        handler, message = self.handler, self.message
        scope = Scope("", self.runtime.registry.resources, event_key=message.key, span=span)
        try:
            reply, changes = call_in_transaction(
                connection, scope, handler.function, [message.read(handler.event)], self._reply
            )
        except Refused as refusal:
            return Handled("refused", asdict(refusal.as_cause())), []
        events = [change for change in changes if isinstance(change, OutboxRow)]
        return Handled("committed", reply.payload if reply else None), [*events, reply] if reply else events

    def _reply(self, returned: object) -> OutboxRow | None:
        if self.handler.reply is None:
            return None
        if not isinstance(returned, self.handler.reply):
            raise TypeError(
                f"{self.handler.name} returned {type(returned).__name__}, not {self.handler.reply.__name__}"
            )
        headers = {"answers": self.request_id} if self.request_id else {}
        return outbox_row(returned, self.message.key, **headers)


def _take_reply(connection: Connection, message: Message) -> None:
    """A reply from another database."""
    request_id = message.headers["answers"]
    handled = Handled("committed", message.data)
    if message.type == type_of(RequestDeclined):
        declined = message.read(RequestDeclined)
        handled = Handled(
            declined.kind, asdict(Cause(declined.kind, printable(declined.reason), printable(declined.detail)))
        )
    give_answer(connection, request_id, handled)
    connection.commit()


def decline_dropped(connection: Connection, event_id: str) -> None:
    """If this event is a request, its saga must hear that no handler will get it."""
    cause = Cause("failed", "RequestDropped", "An operator dropped the request, and it was not carried out.")
    if inbox.is_local_request(connection, event_id):
        give_answer(connection, event_id, Handled("failed", asdict(cause)))
