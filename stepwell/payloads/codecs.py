"""Temporal's payload codec and LangGraph's serializer for packed values."""

import asyncio
import copy
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol, Self, TypeVar
from uuid import UUID

from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer
from temporalio.api.common.v1 import Payload
from temporalio.converter import PayloadCodec, SerializationContext, WithSerializationContext

from stepwell.errors import Forgotten
from stepwell.payloads.failures import OPTIONAL
from stepwell.payloads.packing import (
    FORGOTTEN,
    OFFLOAD_ABOVE,
    PACKED_BLOB,
    PACKED_TYPE_PREFIX,
    UnpackBudget,
    Vault,
    WrappedKey,
    key_id_of,
)

_ENCODING = b"binary/stepwell"
# Marks a packed payload that is labelled as plain bytes, which any client can read without an error.
_PACKED = "stepwell-packed"
_FORGOTTEN_PAYLOAD = Payload(metadata={"encoding": b"json/plain"}, data=f'"{FORGOTTEN}"'.encode())
# A process may go on using a key for this long after it was destroyed.
_KEY_CACHE_SECONDS = 5

Result = TypeVar("Result")


class KeyRing(Protocol):
    """The encryption keys that one transaction can read. `PayloadCipher` in the store implements it."""

    vault: Vault

    def own_key(self) -> WrappedKey | None:
        """Return the workflow's key, which is made if there is none yet, or `None` without encryption."""

    def existing_key(self) -> WrappedKey | None:
        """Return the workflow's key, or `None` if it has none yet."""

    def key_by_id(self, key_id: UUID) -> WrappedKey:
        """Return any workflow's key by its id."""


class KeyStore(Protocol):
    """Where the keys are kept. The store implements it, so that this package need not import the store."""

    vault: Vault

    async def run(self, workflow_id: str, work: Callable[[KeyRing], Result]) -> Result:
        """Call `work` in one transaction, with a key ring whose own key is this workflow's."""


class Codec(PayloadCodec, WithSerializationContext):
    """A Temporal payload codec that packs each payload with its workflow's key.

    A user's own codec encodes first and decodes last. `budget` limits the total size of what is decoded. A payload
    whose key has been destroyed decodes to the string `(forgotten)`.
    """

    def __init__(
        self, key_store: KeyStore, user_codec: PayloadCodec | None = None, *, budget: UnpackBudget | None = None
    ) -> None:
        self._key_store, self._user_codec, self._vault = key_store, user_codec, key_store.vault
        self._budget = budget
        self._workflow_id = ""
        self._key_cache: dict[str | UUID, tuple[float, WrappedKey | None]] = {}

    def with_context(self, context: SerializationContext) -> Self:
        """Return a copy of the codec that encodes with the key of the context's workflow."""
        codec = copy.copy(self)
        codec._workflow_id = getattr(context, "workflow_id", None) or ""
        if isinstance(self._user_codec, WithSerializationContext):
            codec._user_codec = self._user_codec.with_context(context)
        return codec

    async def encode(self, payloads: Sequence[Payload]) -> list[Payload]:
        """Encrypt the payloads, and move the large ones to object storage."""
        encoded = await self._user_codec.encode(payloads) if self._user_codec else payloads
        is_optional = all(OPTIONAL in payload.metadata for payload in payloads)
        metadata = {"encoding": b"binary/plain", _PACKED: b"1"} if is_optional else {"encoding": _ENCODING}
        return [await self._encode(payload, metadata) for payload in encoded]

    async def decode(self, payloads: Sequence[Payload]) -> list[Payload]:
        """Unpack the payloads that this codec encoded, and pass any others through."""
        decoded = [await self._decode(payload) for payload in payloads]
        return await self._user_codec.decode(decoded) if self._user_codec else decoded

    async def _encode(self, payload: Payload, metadata: dict[str, bytes]) -> Payload:
        if not self._vault.needs_packing(payload.ByteSize()):
            return payload
        key = await self._cached_key(self._workflow_id, self._key_to_encode_with) if self._vault.master_keys else None
        data = payload.SerializeToString()
        is_large = len(data) > OFFLOAD_ABOVE
        packed = await asyncio.to_thread(self._vault.pack, data, key) if is_large else self._vault.pack(data, key)
        return Payload(metadata=metadata, data=packed)

    async def _decode(self, payload: Payload) -> Payload:
        if payload.metadata.get("encoding") != _ENCODING and _PACKED not in payload.metadata:
            return payload
        packed = payload.data
        try:
            key_id = key_id_of(packed)
            if key_id is None:
                return self._parse(await self._unpack_in_database(packed))
            key = await self._cached_key(key_id, lambda key_ring: key_ring.key_by_id(key_id))
            assert key
            return self._parse(self._vault.unpack(packed, lambda _: key, self._budget))
        except Forgotten:
            return _FORGOTTEN_PAYLOAD

    async def _unpack_in_database(self, packed: bytes) -> bytes:
        """Unpack with the key ring at hand, since an object's key is known only once it has been fetched."""
        fetched = self._budget.fetched if self._budget else 0

        def unpack(key_ring: KeyRing) -> bytes:
            if self._budget:
                self._budget.fetched = fetched  # An attempt that met an outage does not count.
            return key_ring.vault.unpack(packed, key_ring.key_by_id, self._budget)

        return await self._key_store.run(self._workflow_id, unpack)

    def _key_to_encode_with(self, key_ring: KeyRing) -> WrappedKey | None:
        """Return the key for new payloads. A subclass may override this to avoid creating one."""
        return key_ring.own_key()

    def _parse(self, data: bytes) -> Payload:
        """Parse an unpacked payload. A subclass may override this to check it first."""
        return Payload.FromString(data)

    async def _cached_key(self, name: str | UUID, find: Callable[[KeyRing], WrappedKey | None]) -> WrappedKey | None:
        def fetch(key_ring: KeyRing) -> WrappedKey | None:
            key = find(key_ring)
            # Packing unwraps the key and caches the result. Here, that call to KMS does not block the event loop.
            key_ring.vault.pack(b"", key)
            return key

        now = time.monotonic()
        self._evict_expired_keys(now)
        if name in self._key_cache:
            _, cached = self._key_cache[name]
            return cached
        key: WrappedKey | None = await self._key_store.run(self._workflow_id, fetch)
        self._key_cache[name] = now + _KEY_CACHE_SECONDS, key
        return key

    def _evict_expired_keys(self, now: float) -> None:
        # The cache is in order of insertion, so the keys that expire first are at the front.
        while self._key_cache:
            name, (expires_at, _) = next(iter(self._key_cache.items()))
            if expires_at >= now:
                break
            del self._key_cache[name]


class Serializer(JsonPlusSerializer):
    """A serializer for LangGraph's savers that also reads packed blobs."""

    def __init__(self, load_packed: Callable[[str], Any], unpack: Callable[[bytes], bytes]) -> None:
        super().__init__()
        self._load_packed, self._unpack = load_packed, unpack

    def loads_typed(self, data: tuple[str, bytes]) -> Any:
        """Return a channel's value, or `None` if its key has been destroyed."""
        kind, stored = data
        with suppress(Forgotten):
            if kind == PACKED_BLOB:
                return self._load_packed(bytes(stored).decode())
            if kind.startswith(PACKED_TYPE_PREFIX):
                data = kind.removeprefix(PACKED_TYPE_PREFIX), self._unpack(bytes(stored))
            return super().loads_typed(data)
        return None
