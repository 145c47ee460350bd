"""Send a request, and wait until its outcome is certain."""

from dataclasses import replace

from stepwell.protocol.messages import Reply, RequestCall
from stepwell.protocol.names import REQUEST
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.wakeups import OVERDUE_SECONDS


async def await_reply(calls: CallTracker, call: RequestCall) -> Reply:
    name = call.event.type
    summary = f"Withdraw {name}" if call.give_up else f"Ask: {name}"
    while True:
        wakeup_count = calls.run.answers.wakeup_count
        reply = await calls.run.dispatcher.call(REQUEST, call, Reply, summary)
        if not reply.awaiting:
            return reply
        seconds = None if call.overdue else OVERDUE_SECONDS if call.give_up else reply.seconds_left
        if await calls.run.answers.wait(reply.awaiting, seconds, f"the reply to {name}", wakeup_count):
            summary = f"Record the reply to {name}"
        elif call.give_up:
            call, summary = replace(call, overdue=True), f"Tell a person that {name} is unanswered"
        else:
            call, summary = replace(call, give_up=True), f"Timed out: withdraw {name}, unless it was carried out"
