"""The sink and the source for a FIFO queue of Amazon SQS.

The URL is the queue's, with `sqs` in place of `https`. Credentials come from AWS's standard settings.
"""

import asyncio
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from botocore.exceptions import ClientError

from stepwell.payloads.aws import Aws
from stepwell.relay.brokers.address import Address
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.relay.source import Received, Source

# This is the lowest limit that SQS has had on the total size of a batch.
_MAX_BATCH_BYTES = 256 * 1024
_EVENT_ERRORS = ("InvalidMessageContents", "InvalidParameterValue", "BatchRequestTooLong")


def _connect(address: Address) -> tuple[Any, str]:
    """Return a client and the URL of the queue."""
    if not address.host or not address.path.endswith(".fifo"):
        raise address.malformed_error(
            "sqs://sqs.eu-west-1.amazonaws.com/123456789012/events.fifo. Only a FIFO queue keeps order."
        )
    endpoint = f"{'http' if address.scheme == 'sqs+http' else 'https'}://{address.host}"
    region_in_host = re.match(r"sqs\.([a-z0-9-]+)\.", address.host)
    region = address.options.get("region") or (region_in_host[1] if region_in_host else None)
    aws = Aws(f"The URL {address.name}", extra="sqs", region=region)
    client = aws.client("sqs", endpoint=endpoint, connect_timeout=5, read_timeout=10)
    return client, f"{endpoint}/{address.path}"


class SqsSink(Sink):
    """Sends events to a queue, with the key as the message group and the id as the deduplication id."""

    batch_size = 10
    concurrency = 4

    def __init__(self, address: Address) -> None:
        self._client, self._queue = _connect(address)

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception]:
        errors: dict[str, Exception] = {}
        for batch in _split_by_size(messages):
            entries = [
                {
                    "Id": message.id,
                    "MessageBody": message.body.decode(),
                    "MessageGroupId": _message_group(message.key),
                    "MessageDeduplicationId": message.id,
                }
                for message in batch
            ]
            try:
                response = await asyncio.to_thread(
                    self._client.send_message_batch, QueueUrl=self._queue, Entries=entries
                )
            except ClientError as error:
                if error.response["Error"].get("Code", "").endswith(_EVENT_ERRORS):
                    raise Undeliverable(str(error)) from None
                raise
            # The call succeeds even if every entry fails.
            failed = {entry["Id"]: entry for entry in response.get("Failed", [])}
            acknowledged = {entry["Id"] for entry in response.get("Successful", [])}
            for message_id in {message.id for message in batch} - acknowledged:
                entry = failed.get(message_id, {"Code": "NotAcknowledged"})
                error_class = Undeliverable if entry["Code"].endswith(_EVENT_ERRORS) else Unavailable
                errors[message_id] = error_class(f"{entry['Code']}: {entry.get('Message', '')}")
        return errors

    async def close(self) -> None:
        self._client.close()


def _message_group(key: str) -> str:
    """Return the key, or its hash if SQS would reject it as a message group id."""
    return key if re.fullmatch(r"[!-~]{1,128}", key) else hashlib.sha256(key.encode()).hexdigest()


def _split_by_size(messages: Sequence[Message]) -> Iterator[list[Message]]:
    batch: list[Message] = []
    for message in messages:
        if batch and sum(len(member.body) for member in (*batch, message)) > _MAX_BATCH_BYTES:
            yield batch
            batch = []
        batch.append(message)
    yield batch


class SqsSource(Source):
    """Reads a queue. It needs no group, because SQS gives each key's messages to one consumer at a time."""

    def __init__(self, address: Address, _group: str) -> None:
        self._client, self._queue = _connect(address)

    async def receive(self) -> Sequence[Received]:
        options = {"QueueUrl": self._queue, "MaxNumberOfMessages": 10, "WaitTimeSeconds": 2}
        response = await asyncio.to_thread(self._client.receive_message, **options)
        return [
            Received(message["Body"].encode(), message["MessageId"], message["ReceiptHandle"])
            for message in response.get("Messages", [])
        ]

    async def acknowledge(self, batch: Sequence[Received]) -> None:
        # Failures are ignored: a message that is not deleted is delivered again, and the inbox skips it.
        entries = [{"Id": str(number), "ReceiptHandle": received.receipt} for number, received in enumerate(batch)]
        await asyncio.to_thread(self._client.delete_message_batch, QueueUrl=self._queue, Entries=entries)

    async def close(self) -> None:
        self._client.close()


open_sink = SqsSink
open_source = SqsSource
