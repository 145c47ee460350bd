"""The vault, as Temporal and LangGraph use it."""

import asyncio
import copy
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self, cast
from uuid import UUID

from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from sqlalchemy import Connection, Engine
from temporalio.api.common.v1 import Payload
from temporalio.converter import PayloadCodec, SerializationContext, WithSerializationContext

from stepwell.errors import Forgotten
from stepwell.store.database import Database
from stepwell.store.faults import Fault, classify
from stepwell.store.journal import PACKED_BLOB
from stepwell.store.keys import FORGOTTEN, Box
from stepwell.vault.packing import OFFLOAD_ABOVE, UnpackBudget, WrappedKey

_ENCODING = b"binary/stepwell"
_FORGOTTEN = Payload(metadata={"encoding": b"json/plain"}, data=f'"{FORGOTTEN}"'.encode())
# How long a process may go on using a key after it was destroyed.
_KEY_SECONDS = 5
_OUTAGE_PATIENCE_SECONDS = 8


class Codec(PayloadCodec, WithSerializationContext):
    """Packs each payload with its workflow's key, after the user's own codec has had it."""

    def __init__(
        self, database: Database, theirs: PayloadCodec | None = None, *, budget: UnpackBudget | None = None
    ) -> None:
        self._database, self._theirs, self._vault = database, theirs, database.vault
        self._budget = budget
        self._workflow_id = ""
        self._keys: dict[str | UUID, tuple[float, WrappedKey | None]] = {}

    def with_context(self, context: SerializationContext) -> Self:
        changed = copy.copy(self)
        changed._workflow_id = getattr(context, "workflow_id", None) or ""
        if isinstance(self._theirs, WithSerializationContext):
            changed._theirs = self._theirs.with_context(context)
        return changed

    async def encode(self, payloads: Sequence[Payload]) -> list[Payload]:
        return [await self._encode(one) for one in (await self._theirs.encode(payloads) if self._theirs else payloads)]

    async def decode(self, payloads: Sequence[Payload]) -> list[Payload]:
        decoded = [await self._decode(payload) for payload in payloads]
        return await self._theirs.decode(decoded) if self._theirs else decoded

    async def _encode(self, payload: Payload) -> Payload:
        if not self._vault.changes(payload.ByteSize()):
            return payload
        key = await self._key(self._workflow_id, self._key_to_encode_with) if self._vault.masters else None
        data = payload.SerializeToString()
        is_large = len(data) > OFFLOAD_ABOVE
        packed = await asyncio.to_thread(self._vault.pack, data, key) if is_large else self._vault.pack(data, key)
        return Payload(metadata={"encoding": _ENCODING}, data=packed)

    async def _decode(self, payload: Payload) -> Payload:
        if payload.metadata.get("encoding") != _ENCODING:
            return payload
        packed = payload.data
        try:
            if packed[:1] != b"e":
                return self._parse(await self._unpack_in_database(packed))
            key_id = UUID(bytes=packed[1:17])
            key = await self._key(key_id, lambda box: box.key_with(key_id))
            assert key
            return self._parse(self._vault.unpack(packed, lambda _: key, self._budget))
        except Forgotten:
            return _FORGOTTEN

    async def _unpack_in_database(self, packed: bytes) -> bytes:
        """Which key an object needs is known only once it has been fetched."""
        fetched = self._budget.fetched if self._budget else 0

        def unpack(box: Box) -> bytes:
            if self._budget:
                self._budget.fetched = fetched  # a try that met an outage does not count
            return box.vault.unpack(packed, box.key_with, self._budget)

        return cast(bytes, await self._patiently(unpack))

    def _key_to_encode_with(self, box: Box) -> WrappedKey | None:
        return box.own_key()

    def _parse(self, data: bytes) -> Payload:
        return Payload.FromString(data)

    async def _key(self, name: str | UUID, find: Callable[[Box], WrappedKey | None]) -> WrappedKey | None:
        def fetch(box: Box) -> WrappedKey | None:
            key = find(box)
            box.vault.pack(b"", key)  # which unwraps it here, where a call to KMS holds up no other work
            return key

        now = time.monotonic()
        while self._keys and next(iter(self._keys.values()))[0] < now:
            del self._keys[next(iter(self._keys))]
        if known := self._keys.get(name):
            return known[1]
        key: WrappedKey | None = await self._patiently(fetch)
        self._keys[name] = now + _KEY_SECONDS, key
        return key

    async def _patiently(self, work: Callable[[Box], Any]) -> Any:
        def commit(connection: Connection) -> Any:
            result = work(Box(connection, self._workflow_id))
            connection.commit()
            return result

        give_up_at = time.monotonic() + _OUTAGE_PATIENCE_SECONDS
        while True:
            try:
                return await self._database.run(commit)
            except Exception as error:
                if classify(error) not in (Fault.OUTAGE, Fault.CONFLICT) or time.monotonic() > give_up_at:
                    raise
            await asyncio.sleep(0.2)


class Serializer(JsonPlusSerializer):
    """For LangGraph's savers. A channel whose key has been destroyed reads as `None`."""

    def __init__(self, engine: Engine) -> None:
        super().__init__()
        self._engine = engine

    def loads_typed(self, data: tuple[str, bytes]) -> Any:
        if data[0] != PACKED_BLOB:
            return super().loads_typed(data)
        with suppress(Forgotten), self._engine.connect() as connection:
            return Box(connection).load(bytes(data[1]).decode())
        return None
