"""Feed handlers from a broker, and acknowledge only after their commits."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Collection, Sequence

from stepwell.relay.backoff import backoff, keep_going
from stepwell.relay.batch import explain
from stepwell.relay.brokers import Received, Source
from stepwell.relay.inbox import Inbox, may_pass
from stepwell.relay.message import Message
from stepwell.text.escaping import printable

logger = logging.getLogger("stepwell")


async def consume(source: Source, inbox: Inbox, skip: Collection[str] = ()) -> None:
    """Runs until cancelled. An event that cannot be handled stops the consumer where it is, until it is in `skip`."""
    failures = 0
    try:
        while keep_going():
            try:
                if batch := await source.receive():
                    await _handle(batch, inbox, skip)
                    await source.acknowledge(batch)
                failures = 0
            except Exception as error:
                failures += 1
                logger.warning("The broker is unavailable, and will be tried again: %s", explain(error))
                await asyncio.sleep(backoff(failures, longest=5))
    finally:
        await source.close()


async def _handle(batch: Sequence[Received], inbox: Inbox, skip: Collection[str]) -> None:
    """Keys side by side, and each key's events in turn."""
    by_key = defaultdict[str, list[Message]](list)
    for received in batch:
        try:
            message = Message.parse(received.body)
        except ValueError as error:
            # It has no id or key to go by, and no fix to a handler could make it readable.
            logger.error("Passing over the message at %s, since %s", printable(received.place), error)
            continue
        by_key[message.key].append(message)
    slots = asyncio.Semaphore(inbox.concurrency)

    async def in_turn(messages: list[Message]) -> None:
        for message in messages:
            await _until_handled(message, inbox, slots, is_skipped=message.id in skip)

    await asyncio.gather(*map(in_turn, by_key.values()))


async def _until_handled(message: Message, inbox: Inbox, slots: asyncio.Semaphore, *, is_skipped: bool) -> None:
    failures = 0
    while keep_going():
        try:
            async with slots:
                await inbox.receive(message)
            return
        except Exception as error:
            # Even one that is skipped is tried, since only the handlers that fail are to pass over it.
            if is_skipped and not may_pass(error):
                logger.warning("Passing over the event %r. %s", message.id, explain(error))
                return
            failures += 1
            logger.error(
                "The event %r is not handled, and will be tried again. `--skip` with its id passes over it. %s",
                message.id,
                explain(error),
            )
            await asyncio.sleep(backoff(failures, longest=10))
