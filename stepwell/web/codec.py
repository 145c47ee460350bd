"""Temporal's protocol for codec servers, with limits on the memory and the time that one request can take."""

import asyncio
import base64
import json
import re
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager

from fastapi import HTTPException
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from temporalio.api.common.v1 import Payload, Payloads

from stepwell.payloads.codecs import Codec, KeyRing
from stepwell.payloads.packing import OFFLOAD_ABOVE, TooLarge, UnpackBudget, WrappedKey
from stepwell.protocol.values import MAX_OFFLOADED_BYTES
from stepwell.store.database import Database
from stepwell.store.key_store import DatabaseKeyStore

MAX_BODY_BYTES = 8 * 1024 * 1024
MAX_PAYLOADS = 1000
# This fits the largest value that a step can have, and the other payloads that are sent with it.
MAX_UNPACKED_BYTES = MAX_OFFLOADED_BYTES + 16 * 1024 * 1024
MAX_METADATA_BYTES = 256 * 1024
MAX_RUNNING = 2
MAX_WAITING = 200
REQUEST_TIMEOUT_SECONDS = 60

_MAX_JSON_VALUES = 50 * MAX_PAYLOADS
# This is a multiple of three, so that the chunks of base64 can be concatenated.
_CHUNK_BYTES = 3 * 64 * 1024
# In protobuf's encoding, each field of a payload is a tag of one byte, a length as a varint, and that many bytes.
_FIELD_START = re.compile(rb"([\x00-\x7f])([\x80-\xff]{0,4}[\x00-\x7f])")
_LENGTH_DELIMITED = 2
_DATA_TAG = Payload.DATA_FIELD_NUMBER << 3 | _LENGTH_DELIMITED


class ConcurrencyLimiter:
    """Admits `MAX_RUNNING` requests at a time. Each holds a slot from reading its body until its response ends."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(MAX_RUNNING)
        self._requests = 0

    @property
    def is_full(self) -> bool:
        """Whether so many requests are waiting that a new one should be rejected."""
        return self._requests >= MAX_RUNNING + MAX_WAITING

    @asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        """Wait for a slot and hold it. The block has a timeout, so that a stalled client cannot keep its slot."""
        self._requests += 1
        try:
            async with self._slots, asyncio.timeout(REQUEST_TIMEOUT_SECONDS):
                yield
        finally:
            self._requests -= 1


class RequestCodec(Codec):
    """The codec for one request. Without `may_write`, it refuses what would store an object or make a key."""

    def __init__(self, database: Database, *, may_write: bool) -> None:
        super().__init__(DatabaseKeyStore(database), budget=UnpackBudget(MAX_UNPACKED_BYTES))
        self._may_write = may_write
        self._metadata_bytes = 0

    async def encode(self, payloads: Sequence[Payload]) -> list[Payload]:
        if not self._may_write and any(self._vault.offloads(payload.ByteSize()) for payload in payloads):
            raise HTTPException(
                403, f"A payload above {OFFLOAD_ABOVE:,} bytes goes to object storage, and this token may only read."
            )
        return await super().encode(payloads)

    def _key_to_encode_with(self, cipher: KeyRing) -> WrappedKey | None:
        key = cipher.own_key() if self._may_write else cipher.existing_key()
        if key:
            return key
        raise HTTPException(403, "The shared key has yet to be made, and this token may only read.")

    def _parse(self, data: bytes) -> Payload:
        """Measure a payload's metadata before parsing it, because small fields take many times their size in memory."""
        offset = 0
        while offset < len(data):
            start = _FIELD_START.match(data, offset)
            if not start or (tag := start[1][0]) & 7 != _LENGTH_DELIMITED:
                raise ValueError("it is not a payload")
            length = sum((byte & 0x7F) << (7 * index) for index, byte in enumerate(start[2]))
            self._metadata_bytes += len(start[0]) + (0 if tag == _DATA_TAG else length)
            if self._metadata_bytes > MAX_METADATA_BYTES:
                raise TooLarge(f"their metadata has more than {MAX_METADATA_BYTES:,} bytes")
            offset = start.end() + length
        return super()._parse(data)


async def transcode(codec: RequestCodec, action: str, body: bytes) -> AsyncIterator[bytes]:
    """Encode or decode every payload, and return the response's body in chunks. Errors precede the first chunk."""
    try:
        payloads = await asyncio.to_thread(_parse_body, body)
        convert = codec.encode if action == "encode" else codec.decode
        return _stream_payloads(await convert(payloads))
    except TooLarge as error:
        raise HTTPException(413, f"These payloads are too much for one request: {error}.") from None
    except (json_format.ParseError, DecodeError, ValueError, RecursionError):
        raise HTTPException(400, "These are not Temporal's payloads as JSON, or they have been altered.") from None


def _parse_body(body: bytes) -> Sequence[Payload]:
    # Values are counted before parsing, which makes an object of each. Base64 has none of these characters.
    if sum(map(body.count, b",[{")) > _MAX_JSON_VALUES:
        raise TooLarge(f"the body has more than {_MAX_JSON_VALUES:,} JSON values")
    payloads = json_format.Parse(body, Payloads(), ignore_unknown_fields=True).payloads
    if len(payloads) > MAX_PAYLOADS:
        raise TooLarge(f"there are more than {MAX_PAYLOADS:,} of them")
    return payloads


async def _stream_payloads(payloads: list[Payload]) -> AsyncIterator[bytes]:
    """Yield the JSON that protobuf writes for `Payloads`, without ever holding the whole text."""
    yield b'{"payloads":[' if payloads else b"{}"
    while payloads:
        for chunk in _stream_payload(payloads.pop(0)):
            yield chunk
            await asyncio.sleep(0)
        yield b"," if payloads else b"]}"


def _stream_payload(payload: Payload) -> Iterator[bytes]:
    fields = {field.name: value for field, value in payload.ListFields()}
    data = fields.pop("data", b"")
    rest = json.dumps(json_format.MessageToDict(Payload(**fields))).encode()
    if data:
        yield b'{"data":"'
        yield from (
            base64.b64encode(data[offset : offset + _CHUNK_BYTES]) for offset in range(0, len(data), _CHUNK_BYTES)
        )
        rest = b'"}' if rest == b"{}" else b'",' + rest[1:]
    yield rest
