"""Send a request, and wait until its outcome is certain."""

from dataclasses import replace

from stepwell.protocol import REQUEST, Reply, RequestCall
from stepwell.saga.answers import OVERDUE_SECONDS
from stepwell.saga.calls import Calls


async def see_through(calls: Calls, call: RequestCall) -> Reply:
    name = call.event.type
    summary = f"Withdraw {name}" if call.give_up else f"Ask: {name}"
    while True:
        doubts = calls.run.answers.doubts
        reply = await calls.run.dispatcher.call(REQUEST, call, Reply, summary)
        if not reply.awaiting:
            return reply
        seconds = None if call.overdue else OVERDUE_SECONDS if call.give_up else reply.seconds_left
        if await calls.run.answers.wait(reply.awaiting, seconds, f"the reply to {name}", doubts):
            summary = f"Record the reply to {name}"
        elif call.give_up:
            call, summary = replace(call, overdue=True), f"Tell a person that {name} is unanswered"
        else:
            call, summary = replace(call, give_up=True), f"Timed out: withdraw {name}, unless it was carried out"
