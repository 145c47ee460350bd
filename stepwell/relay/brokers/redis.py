"""The sink and the source for Redis Streams. Each entry has one field, `event`.

The URL is `redis://host:6379/0?stream=events`, and `maxlen` in its query trims the stream.
"""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError

from stepwell.relay.brokers.address import Address
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink
from stepwell.relay.source import Received, Source

_EXAMPLE = "redis://host:6379/0?stream=events"


def _connect(address: Address) -> tuple[Redis, str]:
    """Return a client and the name of the stream."""
    client_options = {name: value for name, value in address.options.items() if name not in ("stream", "maxlen")}
    url = address.parts._replace(query=urlencode(client_options), fragment="").geturl()
    if not (address.options.get("stream") and address.options.get("maxlen", "1").isdigit()):
        raise address.malformed_error(_EXAMPLE)
    try:
        # The relay does the retrying.
        client = Redis.from_url(url, retry=Retry(NoBackoff(), 0), socket_connect_timeout=5, socket_timeout=10)
    except ValueError:
        raise address.malformed_error(_EXAMPLE) from None
    return client, address.options["stream"]


class RedisSink(Sink):
    """Appends each batch of events to a stream in one Redis transaction."""

    batch_size = 500
    concurrency = 2
    atomic = True

    def __init__(self, address: Address) -> None:
        self._client, self._stream = _connect(address)
        self._maxlen = int(address.options["maxlen"]) if "maxlen" in address.options else None

    async def send(self, messages: Sequence[Message]) -> None:
        async with self._client.pipeline(transaction=True) as batch:
            for message in messages:
                batch.xadd(self._stream, {"event": message.body}, maxlen=self._maxlen)
            await batch.execute()

    async def close(self) -> None:
        await self._client.aclose()


class RedisSource(Source):
    """Reads a stream in a consumer group, always from the oldest entry that is not acknowledged.

    All consumers of a group share one name, because Redis would otherwise spread a key's entries among them, out of
    order. A second consumer is therefore only a standby.
    """

    def __init__(self, address: Address, group: str) -> None:
        self._client, self._stream = _connect(address)
        self._group = group

    async def receive(self) -> Sequence[Received]:
        try:
            # "0" reads the pending entries, and ">" makes new entries pending.
            entries = await self._read("0")
            if not entries and await self._read(">", block=1000):
                entries = await self._read("0")
        except ResponseError as error:
            if "NOGROUP" not in str(error):
                raise
            await self._client.xgroup_create(self._stream, self._group, id="0", mkstream=True)
            return []
        return [
            Received((fields or {}).get(b"event", b""), f"{self._stream} {entry_id.decode()}", entry_id)
            for entry_id, fields in entries
        ]

    async def _read(self, start: str, block: int | None = None) -> Any:
        streams: Any = await self._client.xreadgroup(
            self._group, "stepwell", {self._stream: start}, count=200, block=block
        )
        return streams[0][1] if streams else []

    async def acknowledge(self, batch: Sequence[Received]) -> None:
        await self._client.xack(self._stream, self._group, *(received.receipt for received in batch))

    async def close(self) -> None:
        await self._client.aclose()


open_sink = RedisSink
open_source = RedisSource
