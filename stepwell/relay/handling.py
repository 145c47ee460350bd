"""One handler and one event, behind the inbox: its writes, its record and what it emits are one commit."""

from dataclasses import asdict, dataclass
from functools import partial
from json import loads

from opentelemetry.trace import Span, SpanKind
from pydantic import BaseModel
from sqlalchemy import Connection

from stepwell.definitions.builtin_events import RequestDeclined
from stepwell.definitions.changes import Change, outbox_row
from stepwell.definitions.event import NOTES_HEADER, Event, aggregate_of, is_named, source_for, type_of
from stepwell.definitions.handler import Handler
from stepwell.errors import Refused, StepwellError
from stepwell.execution.requests import wake
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import attempt, attempt_calling, failure_of, logger
from stepwell.execution.user_code import call_in_transaction
from stepwell.protocol.values import Unstorable, read_event
from stepwell.protocol.values.errors import error_notes
from stepwell.relay.message import Message
from stepwell.store import inbox
from stepwell.store.errors import ErrorKind, classify
from stepwell.store.inbox import ANSWER, Handled
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters, spans


@dataclass(frozen=True)
class Handling:
    runtime: WorkerRuntime
    handler: Handler
    message: Message
    request_id: str | None

    async def run(self) -> None:
        handler = self.handler
        try:
            await attempt_calling(self.runtime, handler.function, self._commit, timeout=handler.timeout)
        except Exception as error:
            # A saga waits for this one, so it must hear that it cannot succeed. Any other goes to the dead letters.
            if not self.request_id or classify(error) is not ErrorKind.PERMANENT:
                raise
            await self.conclude(
                Handled("failed", asdict(failure_of(f"Handler {handler.name}", error)), error_notes(error))
            )

    async def conclude(self, handled: Handled) -> None:
        """Answer a request without running its handler, unless it has its answer."""
        await attempt(self.runtime.database, partial(self._commit, handled=handled))

    def _commit(self, connection: Connection, handled: Handled | None = None) -> None:
        handler, request_id = self.handler, self.request_id
        if not inbox.claim(connection, *self._inbox_key, handler.timeout):
            meters.repeats.add(1, {"kind": "event"})
            return
        requester = inbox.requester_of(connection, request_id) if request_id else None
        if request_id and not requester and self.message.headers.get("request") == "local":
            # Its saga withdraws it in its own database, which would not stop it being carried out here.
            logger.warning(
                "The request %s is for a handler in its sender's own database, and is passed over.", request_id
            )
            return

        span = spans.tracer.start_span(f"handle {handler.name}", kind=SpanKind.CONSUMER)
        finish = partial(self._finish, connection, span, requester)
        if handled:
            finish(handled, [])
            return
        scope = self.runtime.registry.context_for("", event_key=self.message.key, span=span)
        try:
            call_in_transaction(
                connection,
                self.runtime.sessions,
                scope,
                handler.function,
                [self._event()],
                lambda returned, changes: finish(*self._outcome(returned, changes)),
            )
        except Refused as refusal:
            finish(Handled("refused", asdict(refusal.as_cause()), error_notes(refusal)), [])

    @property
    def _inbox_key(self) -> tuple[str, str]:
        return (ANSWER, self.request_id) if self.request_id else (f"handler:{self.handler.name}", self.message.identity)

    def _event(self) -> BaseModel:
        """Raises if it is plainly another app's event of the same name."""
        model, message = self.handler.event, self.message
        event = message.read(model)
        if is_named(model):
            return event
        sources = {message.source, source_for(aggregate_of(model))}
        is_about_another = (
            message.source.startswith("/stepwell/") and len(sources - {source_for(Event.__aggregate__)}) == 2
        )
        shares_no_field = (
            message.data
            and model.model_fields
            and not event.model_fields_set
            and not read_event(model, message.data).model_fields_set
        )
        if is_about_another or shares_no_field:
            raise StepwellError(
                f"this {message.type} has {'another aggregate' if is_about_another else 'none of the fields'} of the "
                f'one that it takes. Rename one of them, or if they are one event, say so with name="{model.__name__}"'
            )
        return event

    def _outcome(self, returned: object, changes: list[Change]) -> tuple[Handled, list[OutboxRow]]:
        handler, events = self.handler, [change for change in changes if isinstance(change, OutboxRow)]
        if handler.reply is None:
            is_unanswered = (
                "request" in self.message.headers and handler.event_type not in self.runtime.registry.answerers
            )
            if is_unanswered and isinstance(returned, BaseModel):
                raise TypeError(
                    f"it returned a reply, which is sent only if it is annotated: -> {type(returned).__name__}"
                )
            return Handled("committed"), events
        if not isinstance(returned, handler.reply):
            raise TypeError(f"{handler.name} returned {type(returned).__name__}, not {handler.reply.__name__}")
        if self.request_id and type(returned) is not handler.reply:
            why = (
                f"it is a {type(returned).__name__}, and would be read as a {handler.reply.__name__}. Return that class"
            )
            raise Unstorable("The reply", why)
        headers = {"answers": self.request_id} if self.request_id else {}
        reply = outbox_row(returned, self.message.key, **headers)
        notes = {"result": loads(reply.headers[NOTES_HEADER])} if NOTES_HEADER in reply.headers else None
        return Handled("committed", reply.payload, notes), [*events, reply]

    def _finish(
        self, connection: Connection, span: Span, requester: str | None, handled: Handled, events: list[OutboxRow]
    ) -> None:
        handler, request_id, fault_points = self.handler, self.request_id, self.runtime.fault_points
        if request_id and handled.outcome != "committed":
            assert handler.reply
            declined = RequestDeclined(**handled.result)
            events = [outbox_row(declined, request_id, answers=request_id, routeas=type_of(handler.reply))]
        if request_id and requester:
            events.append(wake(requester, request_id))
        elif request_id:
            events[-1].headers["needs"] = "%"  # the reply, which must find its way to another database
        inbox.record(connection, *self._inbox_key, handled, events)
        fault_points.before_commit("", f"handler:{handler.name}")
        connection.commit()
        fault_points.after_commit("", f"handler:{handler.name}")
        span.set_attribute("stepwell.outcome", handled.outcome)
        span.end()
