"""A FIFO queue of SQS, by its URL with `sqs` for `https`. Credentials come from AWS's standard settings."""

import asyncio
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from botocore.exceptions import ClientError

from stepwell.payloads.aws import Aws
from stepwell.relay.brokers import Address, Received, Source
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable

# The least that a queue's whole batch has ever been limited to.
_BATCH_BYTES = 256 * 1024
_ABOUT_THE_EVENT = ("InvalidMessageContents", "InvalidParameterValue", "BatchRequestTooLong")


def _connect(address: Address) -> tuple[Any, str]:
    if not address.host or not address.path.endswith(".fifo"):
        raise address.wrong(
            "sqs://sqs.eu-west-1.amazonaws.com/123456789012/events.fifo. Only a FIFO queue keeps order."
        )
    endpoint = f"{'http' if address.scheme == 'sqs+http' else 'https'}://{address.host}"
    in_host = re.match(r"sqs\.([a-z0-9-]+)\.", address.host)
    region = address.options.get("region") or (in_host[1] if in_host else None)
    aws = Aws(f"The URL {address.name}", extra="sqs", region=region)
    client = aws.client("sqs", endpoint=endpoint, connect_timeout=5, read_timeout=10)
    return client, f"{endpoint}/{address.path}"


class SqsSink(Sink):
    batch_size = 10
    concurrency = 4

    def __init__(self, address: Address) -> None:
        self._client, self._queue = _connect(address)

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception]:
        errors: dict[str, Exception] = {}
        for batch in _within_the_limit(messages):
            entries = [
                {
                    "Id": m.id,
                    "MessageBody": m.body.decode(),
                    "MessageGroupId": _group(m.key),
                    "MessageDeduplicationId": m.id,
                }
                for m in batch
            ]
            try:
                answer = await asyncio.to_thread(self._client.send_message_batch, QueueUrl=self._queue, Entries=entries)
            except ClientError as error:
                if error.response["Error"].get("Code", "").endswith(_ABOUT_THE_EVENT):
                    raise Undeliverable(str(error)) from None
                raise
            # The call succeeds even if every entry fails.
            failed = {entry["Id"]: entry for entry in answer.get("Failed", [])}
            for message_id in {m.id for m in batch} - {entry["Id"] for entry in answer.get("Successful", [])}:
                entry = failed.get(message_id, {"Code": "NotAcknowledged"})
                kind = Undeliverable if entry["Code"].endswith(_ABOUT_THE_EVENT) else Unavailable
                errors[message_id] = kind(f"{entry['Code']}: {entry.get('Message', '')}")
        return errors

    async def close(self) -> None:
        self._client.close()


def _group(key: str) -> str:
    return key if re.fullmatch(r"[!-~]{1,128}", key) else hashlib.sha256(key.encode()).hexdigest()


def _within_the_limit(messages: Sequence[Message]) -> Iterator[list[Message]]:
    batch: list[Message] = []
    for message in messages:
        if batch and sum(len(one.body) for one in (*batch, message)) > _BATCH_BYTES:
            yield batch
            batch = []
        batch.append(message)
    yield batch


class SqsSource(Source):
    """A queue is its own group: SQS hands each message to one consumer, and a key's to one at a time."""

    def __init__(self, address: Address, _group: str) -> None:
        self._client, self._queue = _connect(address)

    async def receive(self) -> Sequence[Received]:
        options = {"QueueUrl": self._queue, "MaxNumberOfMessages": 10, "WaitTimeSeconds": 2}
        answer = await asyncio.to_thread(self._client.receive_message, **options)
        return [Received(m["Body"].encode(), m["MessageId"], m["ReceiptHandle"]) for m in answer.get("Messages", [])]

    async def acknowledge(self, batch: Sequence[Received]) -> None:
        # One that is not deleted comes again, and the inbox absorbs it.
        entries = [{"Id": str(number), "ReceiptHandle": one.receipt} for number, one in enumerate(batch)]
        await asyncio.to_thread(self._client.delete_message_batch, QueueUrl=self._queue, Entries=entries)

    async def close(self) -> None:
        self._client.close()


open_sink, open_source = SqsSink, SqsSource
