"""The sink and the source for Kafka. A record's key is its event's key.

The URL is `kafka://host:9092,other:9092/topic`, with librdkafka's settings after `?`.
"""

import asyncio
import logging
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from stepwell.errors import SetupError
from stepwell.relay.brokers.address import Address
from stepwell.relay.message import CONTENT_TYPE, Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable
from stepwell.relay.source import Received, Source

_EVENT_ERRORS = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.INVALID_RECORD)


def _create_client(client_class: Any, address: Address, defaults: dict[str, Any], overrides: dict[str, Any]) -> Any:
    """Create a producer or a consumer. The URL's settings replace `defaults`, and cannot replace `overrides`."""
    if not address.host or not address.path or "@" in address.parts.netloc:
        raise address.malformed_error("kafka://host:9092/topic?sasl.username=...")
    try:
        settings = defaults | address.options | overrides | {"bootstrap.servers": address.host}
        return client_class(settings, logger=logging.getLogger("stepwell.kafka"))
    except KafkaException as error:
        raise SetupError(f"The settings of {address.name} are not usable: {error.args[0].str()}") from None


class KafkaSink(Sink):
    """Produces events to one topic, and waits for all in-sync replicas to acknowledge them."""

    batch_size = 200
    concurrency = 4

    def __init__(self, address: Address) -> None:
        defaults = {
            "enable.idempotence": True,
            "linger.ms": 2,
            "message.timeout.ms": 10_000,
            # A key must go to the partition that Java's clients, and so Debezium, would choose.
            "partitioner": "murmur2_random",
            "reconnect.backoff.max.ms": 2000,
        }
        self._connect = partial(_create_client, Producer, address, defaults, {"acks": "all"})
        self._producer = self._connect()
        self._topic = address.path
        self._closed = threading.Event()
        threading.Thread(target=self._serve_callbacks, daemon=True).start()

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception]:
        producer = self._producer
        results = await asyncio.gather(*(asyncio.wrap_future(self._produce(producer, message)) for message in messages))
        is_fatal = any(error and (error.fatal() or error.code() == KafkaError._FATAL) for error in results)
        if is_fatal and producer is self._producer:
            # An idempotent producer never recovers from a fatal error.
            self._producer = self._connect()

        errors: dict[str, Exception] = {}
        for message, error in zip(messages, results, strict=True):
            if error:
                error_class = Undeliverable if error.code() in _EVENT_ERRORS else Unavailable
                errors[message.id] = error_class(error.str())
        # If every event of several failed for a reason that is not its own, the cluster is down.
        if len(errors) == len(messages) > 1 and all(isinstance(error, Unavailable) for error in errors.values()):
            raise errors[messages[0].id]
        return errors

    def _produce(self, producer: Any, message: Message) -> Future[KafkaError | None]:
        acknowledged = Future[KafkaError | None]()
        acknowledged.set_running_or_notify_cancel()
        try:
            producer.produce(
                self._topic,
                message.body,
                message.key.encode(),
                headers={"content-type": CONTENT_TYPE},
                on_delivery=lambda error, _: acknowledged.set_result(error),
            )
        except KafkaException as error:
            acknowledged.set_result(error.args[0])
        return acknowledged

    def _serve_callbacks(self) -> None:
        while not self._closed.is_set():
            with suppress(KafkaException):  # `send` gets the error through each message's callback.
                self._producer.poll(0.5)

    async def close(self) -> None:
        self._closed.set()


class KafkaSource(Source):
    """Reads one topic in a consumer group. All calls of the blocking client run on one thread."""

    def __init__(self, address: Address, group: str) -> None:
        defaults = {"group.id": group, "auto.offset.reset": "earliest", "session.timeout.ms": 10_000}
        self._consumer = _create_client(Consumer, address, defaults, {"enable.auto.commit": False})
        self._consumer.subscribe([address.path])
        self._thread = ThreadPoolExecutor(1)

    async def receive(self) -> Sequence[Received]:
        polled = await asyncio.wrap_future(self._thread.submit(self._poll))
        records = [record for record in polled if not record.error()]
        if polled and not records:
            raise Unavailable(polled[0].error().str())
        return [
            Received(record.value() or b"", f"{record.topic()} [{record.partition()}] offset {record.offset()}", record)
            for record in records
        ]

    def _poll(self) -> Any:
        # `consume` alone would wait for a full batch.
        first = self._consumer.poll(0.5)
        return [] if first is None else [first, *self._consumer.consume(199, 0)]

    async def acknowledge(self, batch: Sequence[Received]) -> None:
        records = (received.receipt for received in batch)
        next_offsets = {(record.topic(), record.partition()): record.offset() + 1 for record in records}
        offsets = [TopicPartition(topic, partition, offset) for (topic, partition), offset in next_offsets.items()]
        await asyncio.wrap_future(self._thread.submit(self._consumer.commit, offsets=offsets, asynchronous=False))

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._consumer.close))
        self._thread.shutdown()


open_sink = KafkaSink
open_source = KafkaSource
