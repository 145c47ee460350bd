"""Run a step or an effect until its outcome is certain."""

from stepwell.definitions.definition import AnyDefinition
from stepwell.protocol.messages import Reply, StepCall
from stepwell.saga.call_tracker import CallTracker
from stepwell.text.escaping import printable


async def until_settled(calls: CallTracker, known: AnyDefinition, call: StepCall, summary: str) -> Reply:
    """A step answers at once. An effect may say to come back, and meanwhile the workflow holds nothing."""
    answers = calls.run.answers
    while True:
        wakeup_count = answers.wakeup_count
        reply = await calls.run.dispatcher.call(
            known.name,
            call,
            Reply,
            summary,
            local=known.local,
            timeout=known.activity_timeout,
            heartbeat=known.heartbeat_timeout,
        )
        if not reply.awaiting:
            return reply
        await answers.wait(reply.awaiting, reply.seconds_left, waiting_on(reply), wakeup_count)


def waiting_on(reply: Reply) -> str:
    return printable(f"{'a person, or ' if reply.stalled else ''}{reply.awaiting}: {reply.why}", limit=90)
