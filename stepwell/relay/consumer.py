"""Feed handlers from a broker, and acknowledge events only after the handlers have committed."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Collection, Sequence

from stepwell.relay.cancellation import raise_if_cancelled
from stepwell.relay.failures import describe_failure
from stepwell.relay.inbox import Inbox, is_transient
from stepwell.relay.message import Message
from stepwell.relay.source import Received, Source
from stepwell.text.escaping import printable
from stepwell.timing.retry import BROKER_OUTAGE, CONSUMED_EVENT, retry

logger = logging.getLogger("stepwell")


async def consume(source: Source, inbox: Inbox, skip: Collection[str] = ()) -> None:
    """Pass events from `source` to `inbox` until cancelled.

    An event that cannot be handled blocks the consumer, unless its id is in `skip`.
    """

    async def consume_batch() -> None:
        raise_if_cancelled()
        if batch := await source.receive():
            await _handle_batch(batch, inbox, skip)
            await source.acknowledge(batch)

    def log_outage(error: Exception) -> None:
        logger.warning("The broker is unavailable, and will be tried again: %s", describe_failure(error))

    try:
        async with inbox.runtime.open_resources():
            while True:
                await retry(consume_batch, BROKER_OUTAGE, when=lambda _: True, on_retry=log_outage)
    finally:
        await source.close()


async def _handle_batch(batch: Sequence[Received], inbox: Inbox, skip: Collection[str]) -> None:
    """Handle different keys concurrently, and each key's events in order."""
    by_key = defaultdict[str, list[Message]](list)
    for received in batch:
        try:
            message = Message.parse(received.body)
        except ValueError as error:
            # The message has no id to skip it by, and no fix to a handler could make it readable.
            logger.error("Passing over the message at %s, since %s", printable(received.location), error)
            continue
        by_key[message.key].append(message)
    slots = asyncio.Semaphore(inbox.concurrency)

    async def handle_in_order(messages: list[Message]) -> None:
        for message in messages:
            await _handle_with_retries(message, inbox, slots, may_skip=message.id in skip)

    await asyncio.gather(*map(handle_in_order, by_key.values()))


async def _handle_with_retries(message: Message, inbox: Inbox, slots: asyncio.Semaphore, *, may_skip: bool) -> None:
    """Try an event until it is handled. One that may be skipped is tried too, for the handlers that do not fail."""

    async def handle() -> None:
        raise_if_cancelled()
        async with slots:
            await inbox.receive(message)

    def should_retry(error: Exception) -> bool:
        return not may_skip or is_transient(error)

    def log_failure(error: Exception) -> None:
        logger.error(
            "The event %r is not handled, and will be tried again. `--skip` with its id passes over it. %s",
            message.id,
            describe_failure(error),
        )

    try:
        await retry(handle, CONSUMED_EVENT, when=should_retry, on_retry=log_failure)
    except Exception as error:
        logger.warning("Passing over the event %r. %s", message.id, describe_failure(error))
