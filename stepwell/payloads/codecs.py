"""The vault, as Temporal and LangGraph use it."""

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
from stepwell.payloads.packing import FORGOTTEN, OFFLOAD_ABOVE, PACKED_BLOB, UnpackBudget, Vault, WrappedKey

_ENCODING = b"binary/stepwell"
_FORGOTTEN = Payload(metadata={"encoding": b"json/plain"}, data=f'"{FORGOTTEN}"'.encode())
# How long a process may go on using a key after it was destroyed.
_KEY_SECONDS = 5

Result = TypeVar("Result")


class KeyRing(Protocol):
    """The keys that one transaction can reach."""

    vault: Vault

    def own_key(self) -> WrappedKey | None:
        """Return the workflow's key, which is made if there is none yet, or `None` without encryption."""

    def existing_key(self) -> WrappedKey | None:
        """Return the workflow's key, or `None` if it has none yet."""

    def key_with(self, key_id: UUID) -> WrappedKey:
        """Return any workflow's key by its id."""


class KeyStore(Protocol):
    """Where the keys are kept. The store implements it, so that this package need not import the store."""

    vault: Vault

    async def run(self, workflow_id: str, work: Callable[[KeyRing], Result]) -> Result:
        """Call `work` with the keys, as the workflow sees them."""


class Codec(PayloadCodec, WithSerializationContext):
    """Packs each payload with its workflow's key, after the user's own codec has had it."""

    def __init__(
        self, key_store: KeyStore, theirs: PayloadCodec | None = None, *, budget: UnpackBudget | None = None
    ) -> None:
        self._key_store, self._theirs, self._vault = key_store, theirs, key_store.vault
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
            key = await self._key(key_id, lambda cipher: cipher.key_with(key_id))
            assert key
            return self._parse(self._vault.unpack(packed, lambda _: key, self._budget))
        except Forgotten:
            return _FORGOTTEN

    async def _unpack_in_database(self, packed: bytes) -> bytes:
        """Which key an object needs is known only once it has been fetched."""
        fetched = self._budget.fetched if self._budget else 0

        def unpack(cipher: KeyRing) -> bytes:
            if self._budget:
                self._budget.fetched = fetched  # a try that met an outage does not count
            return cipher.vault.unpack(packed, cipher.key_with, self._budget)

        return await self._key_store.run(self._workflow_id, unpack)

    def _key_to_encode_with(self, cipher: KeyRing) -> WrappedKey | None:
        return cipher.own_key()

    def _parse(self, data: bytes) -> Payload:
        return Payload.FromString(data)

    async def _key(self, name: str | UUID, find: Callable[[KeyRing], WrappedKey | None]) -> WrappedKey | None:
        def fetch(cipher: KeyRing) -> WrappedKey | None:
            key = find(cipher)
            cipher.vault.pack(b"", key)  # which unwraps it here, where a call to KMS holds up no other work
            return key

        now = time.monotonic()
        while self._keys and next(iter(self._keys.values()))[0] < now:
            del self._keys[next(iter(self._keys))]
        if known := self._keys.get(name):
            return known[1]
        key: WrappedKey | None = await self._key_store.run(self._workflow_id, fetch)
        self._keys[name] = now + _KEY_SECONDS, key
        return key


class Serializer(JsonPlusSerializer):
    """For LangGraph's savers. A channel whose key has been destroyed reads as `None`."""

    def __init__(self, load_packed: Callable[[str], Any]) -> None:
        super().__init__()
        self._load_packed = load_packed

    def loads_typed(self, data: tuple[str, bytes]) -> Any:
        if data[0] != PACKED_BLOB:
            return super().loads_typed(data)
        with suppress(Forgotten):
            return self._load_packed(bytes(data[1]).decode())
        return None
