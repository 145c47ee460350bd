"""Send a request to a handler, and wait until its outcome is certain."""

from dataclasses import replace
from datetime import timedelta

from pydantic import BaseModel
from temporalio import workflow

from stepwell.definitions.event import Model, plain_event
from stepwell.protocol.messages import Reply, RequestCall
from stepwell.protocol.names import REQUEST
from stepwell.protocol.values import read_event
from stepwell.protocol.values.classes import qualified_name
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.wakeups import OVERDUE_SECONDS


async def send_request(
    tracker: CallTracker,
    event: BaseModel,
    reply_model: type[Model],
    *,
    timeout: timedelta | None,
    undo: BaseModel | None,
    point_of_no_return: bool,
    key: object,
) -> Model:
    """Send a request and return its handler's reply, as `Saga.request` describes."""
    if undo and point_of_no_return:
        raise TypeError("A request that is a point of no return would never be undone.")
    registry = tracker.run.registry
    registry.require_request(type(event), reply_model)
    request = plain_event(event)
    seconds = None if timeout is None else max(0.0, timeout.total_seconds())
    journal_key = tracker.run.key_for(f"request:{request.type}", key)
    call = RequestCall(
        tracker.next_saga_ref(), journal_key, request, plain_event(undo) if undo else None, seconds, point_of_no_return
    )

    reply = await tracker.track(
        await_reply(tracker, call), give_up=lambda: await_reply(tracker, replace(call, give_up=True))
    )
    tracker.record_reply(reply.cause, reply.notes)

    # A reply that the model rejects fails the workflow task, so a reply that is being replayed has been accepted once.
    handler = registry.request_handlers.get(request.type)
    handler_uses_model = handler is not None and qualified_name(handler.reply) == qualified_name(reply_model)
    was_read = workflow.unsafe.is_replaying() or handler_uses_model
    return read_event(reply_model, reply.result, (reply.notes or {}).get("result"), was_read=was_read)


async def await_reply(tracker: CallTracker, call: RequestCall) -> Reply:
    """Repeat a request's call until it has an outcome. After its timeout, withdraw it, and then tell a person."""
    name, wakeups = call.event.type, tracker.run.wakeups
    summary = f"Withdraw {name}" if call.give_up else f"Ask: {name}"
    while True:
        wakeup_count = wakeups.wakeup_count
        reply = await tracker.run.dispatcher.call(REQUEST, call, Reply, summary)
        if not reply.awaiting:
            return reply

        if call.overdue:
            seconds = None
        elif call.give_up:
            seconds = OVERDUE_SECONDS
        else:
            seconds = reply.seconds_left
        if await wakeups.wait(reply.awaiting, seconds, f"the reply to {name}", wakeup_count):
            summary = f"Record the reply to {name}"
        elif call.give_up:
            call, summary = replace(call, overdue=True), f"Tell a person that {name} is unanswered"
        else:
            call, summary = replace(call, give_up=True), f"Timed out: withdraw {name}, unless it was carried out"
