"""Temporal's protocol for codec servers, with a bound on all that one request can cost."""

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

MOST_BODY_BYTES = 8 * 1024 * 1024
MOST_PAYLOADS = 1000
# The largest value that a step can have, and room for what travels with it.
MOST_UNPACKED_BYTES = MAX_OFFLOADED_BYTES + 16 * 1024 * 1024
MOST_METADATA_BYTES = 256 * 1024
MOST_RUNNING = 2
MOST_WAITING = 200
TURN_SECONDS = 60

_MOST_JSON_VALUES = 50 * MOST_PAYLOADS
# A multiple of three, so that the pieces of base64 can be joined.
_PIECE_BYTES = 3 * 64 * 1024
# In protobuf's encoding, each field of a payload is a tag of one byte, a length as a varint, and that many bytes.
_FIELD_START = re.compile(rb"([\x00-\x7f])([\x80-\xff]{0,4}[\x00-\x7f])")
_LENGTH_DELIMITED = 2
_DATA_TAG = Payload.DATA_FIELD_NUMBER << 3 | _LENGTH_DELIMITED


class Turns:
    """Lets `MOST_RUNNING` requests in at a time, each from the start of its body to the end of its answer."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(MOST_RUNNING)
        self._requests = 0

    @property
    def is_full(self) -> bool:
        return self._requests >= MOST_RUNNING + MOST_WAITING

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        """Raises `TimeoutError` after `TURN_SECONDS`, or a client that stalls would keep its turn for ever."""
        self._requests += 1
        try:
            async with self._slots, asyncio.timeout(TURN_SECONDS):
                yield
        finally:
            self._requests -= 1


class RequestCodec(Codec):
    """The codec for one request. Without `may_write`, it refuses what would store an object or make a key."""

    def __init__(self, database: Database, *, may_write: bool) -> None:
        super().__init__(DatabaseKeyStore(database), budget=UnpackBudget(MOST_UNPACKED_BYTES))
        self._may_write = may_write
        self._metadata_bytes = 0

    async def encode(self, payloads: Sequence[Payload]) -> list[Payload]:
        if not self._may_write and any(self._vault.offloads(one.ByteSize()) for one in payloads):
            raise HTTPException(
                403, f"A payload above {OFFLOAD_ABOVE:,} bytes goes to object storage, and this token may only read."
            )
        return await super().encode(payloads)

    def _key_to_encode_with(self, cipher: KeyRing) -> WrappedKey | None:
        if key := cipher.own_key() if self._may_write else cipher.existing_key():
            return key
        raise HTTPException(403, "The shared key has yet to be made, and this token may only read.")

    def _parse(self, data: bytes) -> Payload:
        """Small fields take many times their size once they are parsed, so they are measured first."""
        at = 0
        while at < len(data):
            start = _FIELD_START.match(data, at)
            if not start or (tag := start[1][0]) & 7 != _LENGTH_DELIMITED:
                raise ValueError("it is not a payload")
            length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(start[2]))
            self._metadata_bytes += len(start[0]) + (0 if tag == _DATA_TAG else length)
            if self._metadata_bytes > MOST_METADATA_BYTES:
                raise TooLarge(f"their metadata has more than {MOST_METADATA_BYTES:,} bytes")
            at = start.end() + length
        return super()._parse(data)


async def run(codec: RequestCodec, action: str, body: bytes) -> AsyncIterator[bytes]:
    """Encode or decode every payload, and give the answer's body in pieces. A refusal is raised before any piece."""
    try:
        given = await asyncio.to_thread(_read, body)
        return _pieces(await (codec.encode if action == "encode" else codec.decode)(given))
    except TooLarge as error:
        raise HTTPException(413, f"These payloads are too much for one request: {error}.") from None
    except (json_format.ParseError, DecodeError, ValueError, RecursionError):
        raise HTTPException(400, "These are not Temporal's payloads as JSON, or they have been altered.") from None


def _read(body: bytes) -> Sequence[Payload]:
    # Before parsing, which makes an object of each value. Base64 has none of these characters.
    if sum(map(body.count, b",[{")) > _MOST_JSON_VALUES:
        raise TooLarge(f"the body has more than {_MOST_JSON_VALUES:,} JSON values")
    payloads = json_format.Parse(body, Payloads(), ignore_unknown_fields=True).payloads
    if len(payloads) > MOST_PAYLOADS:
        raise TooLarge(f"there are more than {MOST_PAYLOADS:,} of them")
    return payloads


async def _pieces(payloads: list[Payload]) -> AsyncIterator[bytes]:
    """As protobuf writes `Payloads` in JSON, without ever holding the whole text."""
    yield b'{"payloads":[' if payloads else b"{}"
    while payloads:
        for piece in _pieces_of(payloads.pop(0)):
            yield piece
            await asyncio.sleep(0)
        yield b"," if payloads else b"]}"


def _pieces_of(payload: Payload) -> Iterator[bytes]:
    fields = {field.name: value for field, value in payload.ListFields()}
    data = fields.pop("data", b"")
    rest = json.dumps(json_format.MessageToDict(Payload(**fields))).encode()
    if data:
        yield b'{"data":"'
        yield from (base64.b64encode(data[at : at + _PIECE_BYTES]) for at in range(0, len(data), _PIECE_BYTES))
        rest = b'"}' if rest == b"{}" else b'",' + rest[1:]
    yield rest
