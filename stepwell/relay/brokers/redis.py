"""Redis Streams: `redis://host:6379/0?stream=events`, with `maxlen` to trim it. Each entry has one field, `event`."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError

from stepwell.relay.brokers import Address, Received, Source
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink

_EXAMPLE = "redis://host:6379/0?stream=events"


def _connect(address: Address) -> tuple[Redis, str]:
    theirs = {name: value for name, value in address.options.items() if name not in ("stream", "maxlen")}
    url = address.parts._replace(query=urlencode(theirs), fragment="").geturl()
    if not (address.options.get("stream") and address.options.get("maxlen", "1").isdigit()):
        raise address.wrong(_EXAMPLE)
    try:
        # The relay does the retrying.
        client = Redis.from_url(url, retry=Retry(NoBackoff(), 0), socket_connect_timeout=5, socket_timeout=10)
    except ValueError:
        raise address.wrong(_EXAMPLE) from None
    return client, address.options["stream"]


class RedisSink(Sink):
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
    """A group's consumers share one name, and each works from the oldest entry that is not acknowledged.

    Redis would otherwise deal a key's entries out among them, out of order. So a second one is a standby.
    """

    def __init__(self, address: Address, group: str) -> None:
        self._client, self._stream = _connect(address)
        self._group = group

    async def receive(self) -> Sequence[Received]:
        try:
            entries = await self._read("0") or (await self._read(">", block=1000) and await self._read("0"))
        except ResponseError as error:
            if "NOGROUP" not in str(error):
                raise
            await self._client.xgroup_create(self._stream, self._group, id="0", mkstream=True)
            return []
        return [
            Received((fields or {}).get(b"event", b""), f"{self._stream} {id_.decode()}", id_)
            for id_, fields in entries
        ]

    async def _read(self, start: str, block: int | None = None) -> Any:
        found: Any = await self._client.xreadgroup(
            self._group, "stepwell", {self._stream: start}, count=200, block=block
        )
        return found[0][1] if found else []

    async def acknowledge(self, batch: Sequence[Received]) -> None:
        await self._client.xack(self._stream, self._group, *(received.receipt for received in batch))

    async def close(self) -> None:
        await self._client.aclose()


open_sink, open_source = RedisSink, RedisSource
