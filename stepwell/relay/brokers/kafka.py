"""Kafka: `kafka://host:9092,other:9092/topic`, with librdkafka's settings after `?`. Records have the event's key."""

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
from stepwell.relay.brokers import Address, Received, Source
from stepwell.relay.message import CONTENT_TYPE, Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable

_ABOUT_THE_EVENT = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.INVALID_RECORD)


def _client(kind: Any, address: Address, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
    if not address.host or not address.path or "@" in address.parts.netloc:
        raise address.wrong("kafka://host:9092/topic?sasl.username=...")
    try:
        settings = defaults | address.options | fixed | {"bootstrap.servers": address.host}
        return kind(settings, logger=logging.getLogger("stepwell.kafka"))
    except KafkaException as error:
        raise SetupError(f"The settings of {address.name} are not usable: {error.args[0].str()}") from None


class KafkaSink(Sink):
    batch_size = 200
    concurrency = 4

    def __init__(self, address: Address) -> None:
        # murmur2, so that a key goes to the partition that Java's clients, and so Debezium, would choose.
        defaults = {"enable.idempotence": True, "linger.ms": 2, "message.timeout.ms": 10_000}
        defaults |= {"partitioner": "murmur2_random", "reconnect.backoff.max.ms": 2000}  # type: ignore[dict-item]
        self._connect = partial(_client, Producer, address, defaults, {"acks": "all"})
        self._producer = self._connect()
        self._topic = address.path
        self._closed = threading.Event()
        threading.Thread(target=self._serve_callbacks, daemon=True).start()

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception]:
        producer = self._producer
        results = await asyncio.gather(*(asyncio.wrap_future(self._produce(producer, message)) for message in messages))
        if producer is self._producer and any(
            error and (error.fatal() or error.code() == KafkaError._FATAL) for error in results
        ):
            self._producer = self._connect()  # an idempotent producer never recovers from these
        errors = {
            message.id: (Undeliverable if error.code() in _ABOUT_THE_EVENT else Unavailable)(error.str())
            for message, error in zip(messages, results, strict=True)
            if error
        }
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
            with suppress(KafkaException):  # `send` hears of it through each message
                self._producer.poll(0.5)

    async def close(self) -> None:
        self._closed.set()


class KafkaSource(Source):
    def __init__(self, address: Address, group: str) -> None:
        defaults = {"group.id": group, "auto.offset.reset": "earliest", "session.timeout.ms": 10_000}
        self._consumer = _client(Consumer, address, defaults, {"enable.auto.commit": False})
        self._consumer.subscribe([address.path])
        self._thread = ThreadPoolExecutor(1)

    async def receive(self) -> Sequence[Received]:
        found = await asyncio.wrap_future(self._thread.submit(self._poll))
        records = [record for record in found if not record.error()]
        if found and not records:
            raise Unavailable(found[0].error().str())
        return [Received(r.value() or b"", f"{r.topic()} [{r.partition()}] offset {r.offset()}", r) for r in records]

    def _poll(self) -> Any:
        # `consume` alone would wait for a full batch.
        first = self._consumer.poll(0.5)
        return [] if first is None else [first, *self._consumer.consume(199, 0)]

    async def acknowledge(self, batch: Sequence[Received]) -> None:
        after = {(one.receipt.topic(), one.receipt.partition()): one.receipt.offset() + 1 for one in batch}
        offsets = [TopicPartition(topic, partition, offset) for (topic, partition), offset in after.items()]
        await asyncio.wrap_future(self._thread.submit(self._consumer.commit, offsets=offsets, asynchronous=False))

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._consumer.close))
        self._thread.shutdown()


open_sink, open_source = KafkaSink, KafkaSource
