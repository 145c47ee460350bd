"""Run one handler on one event. Its writes, its inbox row and the events that it emits are one commit."""

import json
import logging
from dataclasses import asdict, dataclass
from functools import partial

from opentelemetry.trace import Span, SpanKind
from pydantic import BaseModel
from sqlalchemy import Connection

from stepwell.definitions.builtin_events import RequestDeclined
from stepwell.definitions.changes import Change, outbox_row
from stepwell.definitions.event import NOTES_HEADER, Event, aggregate_of, is_named, type_of
from stepwell.definitions.handler import Handler
from stepwell.errors import Refused, StepwellError
from stepwell.execution.requests import wakeup_event
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import failure_of, run_transaction, run_user_transaction
from stepwell.execution.user_code import call_in_transaction
from stepwell.protocol.cloud_events import source_for
from stepwell.protocol.values import Unstorable, read_event
from stepwell.protocol.values.errors import error_notes
from stepwell.relay.message import Message
from stepwell.store import inbox
from stepwell.store.errors import ErrorKind, classify
from stepwell.store.inbox import ANSWER, HandlerOutcome
from stepwell.store.outbox import OutboxRow
from stepwell.telemetry import meters, spans

logger = logging.getLogger("stepwell")


@dataclass(frozen=True)
class HandlerCall:
    """The delivery of one event to one handler."""

    runtime: WorkerRuntime
    handler: Handler
    message: Message
    request_id: str | None
    """Set if a saga is waiting for the handler's reply."""

    async def run(self) -> None:
        """Run the handler and commit, unless the inbox shows that it has already handled the event."""
        handler = self.handler
        try:
            await run_user_transaction(self.runtime, handler.function, self._run_transaction, timeout=handler.timeout)
        except Exception as error:
            # A waiting saga must be told that its request cannot succeed. Any other event becomes a dead letter.
            if not self.request_id or classify(error) is not ErrorKind.PERMANENT:
                raise
            cause = failure_of(f"Handler {handler.name}", error)
            await self.answer_with(HandlerOutcome("failed", asdict(cause), error_notes(error)))

    async def answer_with(self, outcome: HandlerOutcome) -> None:
        """Answer the request without running its handler, unless it has already been answered."""
        await run_transaction(self.runtime.database, partial(self._run_transaction, given_outcome=outcome))

    def _run_transaction(self, connection: Connection, given_outcome: HandlerOutcome | None = None) -> None:
        handler, request_id = self.handler, self.request_id
        if not inbox.claim(connection, *self._inbox_key, handler.timeout):
            meters.repeats.add(1, {"kind": "event"})
            return
        requester = inbox.requester_of(connection, request_id) if request_id else None
        if request_id and not requester and self.message.headers.get("request") == "local":
            # The saga would withdraw this request only in its own database, which could not stop a handler here.
            logger.warning(
                "The request %s is for a handler in its sender's own database, and is passed over.", request_id
            )
            return

        span = spans.tracer.start_span(f"handle {handler.name}", kind=SpanKind.CONSUMER)
        commit = partial(self._commit, connection, span, requester)
        if given_outcome:
            commit(given_outcome, [])
            return
        context = self.runtime.registry.context_for("", event_key=self.message.key, span=span)
        try:
            call_in_transaction(
                connection,
                self.runtime.sessions,
                context,
                handler.function,
                [self._read_event()],
                lambda returned, changes: commit(*self._outcome_and_events(returned, changes)),
            )
        except Refused as refusal:
            commit(HandlerOutcome("refused", asdict(refusal.as_cause()), error_notes(refusal)), [])

    @property
    def _inbox_key(self) -> tuple[str, str]:
        if self.request_id:
            return ANSWER, self.request_id
        return f"handler:{self.handler.name}", self.message.identity

    def _read_event(self) -> BaseModel:
        """Parse the message as the handler's model. Raise if it is clearly another app's event of the same name."""
        model, message = self.handler.event, self.message
        event = message.read(model)
        if is_named(model):
            return event

        # An event that has the default aggregate matches any aggregate.
        declared_sources = {message.source, source_for(aggregate_of(model))} - {source_for(Event.__aggregate__)}
        if message.source.startswith("/stepwell/") and len(declared_sources) == 2:
            mismatch = "another aggregate"
        elif (
            message.data
            and model.model_fields
            and not event.model_fields_set
            and not read_event(model, message.data).model_fields_set
        ):
            mismatch = "none of the fields"
        else:
            return event
        raise StepwellError(
            f"this {message.type} has {mismatch} of the one that it takes. "
            f'Rename one of them, or if they are one event, say so with name="{model.__name__}"'
        )

    def _outcome_and_events(self, returned: object, changes: list[Change]) -> tuple[HandlerOutcome, list[OutboxRow]]:
        """Check what the handler returned. Return its outcome, and the events to emit with any reply last."""
        handler, returned_type = self.handler, type(returned).__name__
        events = [change for change in changes if isinstance(change, OutboxRow)]
        if handler.reply is None:
            is_unanswered_request = (
                "request" in self.message.headers and handler.event_type not in self.runtime.registry.request_handlers
            )
            if is_unanswered_request and isinstance(returned, BaseModel):
                raise TypeError(f"it returned a reply, which is sent only if it is annotated: -> {returned_type}")
            return HandlerOutcome("committed"), events

        if not isinstance(returned, handler.reply):
            raise TypeError(f"{handler.name} returned {returned_type}, not {handler.reply.__name__}")
        if self.request_id and type(returned) is not handler.reply:
            reason = f"it is a {returned_type}, and would be read as a {handler.reply.__name__}. Return that class"
            raise Unstorable("The reply", reason)
        headers = {"answers": self.request_id} if self.request_id else {}
        reply = outbox_row(returned, self.message.key, **headers)
        notes = {"result": json.loads(reply.headers[NOTES_HEADER])} if NOTES_HEADER in reply.headers else None
        return HandlerOutcome("committed", reply.payload, notes), [*events, reply]

    def _commit(
        self,
        connection: Connection,
        span: Span,
        requester: str | None,
        handled: HandlerOutcome,
        events: list[OutboxRow],
    ) -> None:
        """Write the inbox row and the events, and commit. `requester` is the waiting saga, if it is local."""
        handler, request_id, fault_points = self.handler, self.request_id, self.runtime.fault_points
        if request_id and handled.outcome != "committed":
            assert handler.reply
            declined = RequestDeclined(**handled.result)
            events = [outbox_row(declined, request_id, answers=request_id, routeas=type_of(handler.reply))]
        if request_id and requester:
            events.append(wakeup_event(requester, request_id))
        elif request_id:
            # The last event is the reply. It must wait until some sink can carry it to the saga's database.
            events[-1].headers["needs"] = "%"
        inbox.record(connection, *self._inbox_key, handled, events)
        fault_points.before_commit("", f"handler:{handler.name}")
        connection.commit()
        fault_points.after_commit("", f"handler:{handler.name}")
        span.set_attribute("stepwell.outcome", handled.outcome)
        span.end()
