"""Packing: the one format of encrypted and offloaded values, in Postgres and in Temporal alike.

A packed value is a one-byte tag and a body. The tag says how to read the body, so values written before and after a
change of settings can be mixed.

    p  the value as it is
    z  a packed value, compressed
    e  a key's id, a nonce, and a packed value encrypted with that key
    o  the SHA-256 of the object that holds a packed value
"""

import hashlib
import io
import os
import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self
from uuid import UUID, uuid4

from stepwell.errors import Unconfigured
from stepwell.payloads.master_keys import KEY_BYTES, Cipher, MasterKey, open_master
from stepwell.payloads.object_storage import ObjectStorage
from stepwell.protocol.values import MAX_BYTES, MAX_OFFLOADED_BYTES
from stepwell.timing.blocking import run_blocking

OFFLOAD_ABOVE = 256 * 1024
"""The size in bytes above which a value goes to object storage, if there is any."""
PACKED_BLOB = "stepwell"
"""The `type` of a row in `checkpoint_blobs` that holds packed JSON."""
PACKED_TYPE_PREFIX = "stepwell+"
"""What comes before the `type` of a graph's value in LangGraph's tables, if the value is packed."""
FORGOTTEN = "(forgotten)"
"""The text that replaces a value whose key has been destroyed."""

# In an encrypted value, the key's id is between the tag and this offset.
_KEY_ID_END = 17
_CIPHER_CACHE_SIZE = 10_000
_MAX_UNPACKED_BYTES = 4 * MAX_OFFLOADED_BYTES
_INFLATE_CHUNK_BYTES = 1024 * 1024
_DIGEST_BYTES = 32
_ALTERED = "a stored value has been altered"


class TooLarge(ValueError):
    """Raised when unpacking would exceed its `UnpackBudget`."""


@dataclass
class UnpackBudget:
    """A limit on the bytes fetched, and on the bytes decompressed, by all the calls of `unpack` that share it."""

    max_value_bytes: int
    fetched: int = 0
    inflated: int = 0

    def spend(self, *, fetched: int = 0, inflated: int = 0) -> None:
        """Count more bytes, and raise `TooLarge` if either total is over the limit."""
        self.fetched += fetched
        self.inflated += inflated
        if max(self.fetched, self.inflated) > self.max_value_bytes:
            raise TooLarge(f"more than {self.max_value_bytes:,} bytes would be fetched or inflated")


@dataclass(frozen=True)
class WrappedKey:
    """A saga's encryption key as it is stored: encrypted with the master key that `master` names."""

    id: UUID
    master: str
    wrapped: bytes


class Vault:
    """Packs and unpacks values with the configured master keys and object storage. Both are optional."""

    def __init__(self, master_keys: Sequence[str] = (), storage: str | None = None) -> None:
        self.master_keys: list[MasterKey] = [open_master(given) for given in master_keys]
        """The master keys. The first wraps new keys, and any of them can unwrap."""
        self._objects = ObjectStorage(storage) if storage else None
        self._cipher_for = lru_cache(_CIPHER_CACHE_SIZE)(lambda key: Cipher(self._unwrap(key)))

    @classmethod
    def configured(cls, master_keys: str | Sequence[str] | None = None, storage: str | None = None) -> Self:
        """Return a vault. An argument that is `None` is read from `STEPWELL_MASTER_KEYS` or `STEPWELL_STORAGE`."""
        keys = os.environ.get("STEPWELL_MASTER_KEYS", "") if master_keys is None else master_keys
        storage = os.environ.get("STEPWELL_STORAGE", "").strip() if storage is None else storage
        return cls(re.findall(r"[^\s,]+", keys) if isinstance(keys, str) else keys, storage)

    @property
    def max_value_bytes(self) -> int:
        """The size limit of one value, which is higher with object storage."""
        return MAX_OFFLOADED_BYTES if self._objects else MAX_BYTES

    @property
    def is_enabled(self) -> bool:
        """Whether encryption or object storage is configured."""
        return bool(self.master_keys or self._objects)

    @property
    def objects(self) -> ObjectStorage:
        """The object storage. Reading this raises `Unconfigured` if there is none."""
        if self._objects is None:
            raise Unconfigured("This needs object storage. Set STEPWELL_STORAGE to a folder or to s3://bucket/prefix.")
        return self._objects

    def needs_packing(self, size: int) -> bool:
        """Return whether a value of this size needs packing, because it would be encrypted or offloaded."""
        return bool(self.master_keys) or self.offloads(size)

    def pack(self, data: bytes, key: WrappedKey | None) -> bytes:
        """Return the packed form of `data`, encrypted if there is a key. A large value is compressed and offloaded."""
        is_large, packed = self.offloads(len(data)), b"p" + data
        if is_large:
            packed = b"z" + zlib.compress(packed, 1)
        if key:
            packed = b"e" + key.id.bytes + self._cipher_for(key).encrypt(packed, b"")
        if is_large:
            digest = hashlib.sha256(packed).digest()
            self.objects.put(_path_of(digest), packed)
            packed = b"o" + digest
        return packed

    def unpack(
        self, packed: bytes, key_with: Callable[[UUID], WrappedKey], budget: UnpackBudget | None = None
    ) -> bytes:
        """Return the original of a packed value. `key_by_id` looks up a key by its id.

        Raise `ValueError` if the value has been altered, and `TooLarge` if it exceeds the budget.
        """
        budget = budget or UnpackBudget(_MAX_UNPACKED_BYTES)
        while (tag := packed[:1]) != b"p":
            if tag == b"z":
                return run_blocking(partial(_inflate, packed, budget))
            if key_id := key_id_of(packed):
                packed = self._cipher_for(key_with(key_id)).decrypt(packed[_KEY_ID_END:], b"")
            elif tag == b"o" and len(digest := packed[1:]) == _DIGEST_BYTES:
                packed = self.objects.get(_path_of(digest))
                budget.spend(fetched=len(packed))
                if run_blocking(partial(hashlib.sha256, packed)).digest() != digest:
                    raise ValueError(_ALTERED)
            else:
                raise ValueError(_ALTERED)
        return packed[1:]

    def new_key(self) -> WrappedKey:
        """Return a new random key, wrapped with the first master key."""
        return self._wrap(uuid4(), os.urandom(KEY_BYTES))

    def rewrap(self, key: WrappedKey) -> WrappedKey:
        """Return the same key, wrapped with the first master key."""
        return self._wrap(key.id, self._unwrap(key))

    def offloads(self, size: int) -> bool:
        """Return whether a value of this size goes to object storage."""
        return self._objects is not None and size > OFFLOAD_ABOVE

    def _wrap(self, key_id: UUID, secret: bytes) -> WrappedKey:
        return WrappedKey(key_id, self.master_keys[0].name, self.master_keys[0].encrypt(secret, key_id.bytes))

    def _unwrap(self, key: WrappedKey) -> bytes:
        for master in self.master_keys:
            if master.name == key.master:
                return master.decrypt(key.wrapped, key.id.bytes)
        raise Unconfigured(f"This is encrypted under the master key {key.master}. Add that to STEPWELL_MASTER_KEYS.")


def key_id_of(packed: bytes) -> UUID | None:
    """Return the id of the key that a packed value needs, or `None` if its outermost layer is not encryption."""
    return UUID(bytes=packed[1:_KEY_ID_END]) if packed[:1] == b"e" else None


def _path_of(digest: bytes) -> str:
    return f"payloads/{digest.hex()[:2]}/{digest.hex()}"


def _inflate(packed: bytes, budget: UnpackBudget) -> bytes:
    """Decompress a value in chunks, so as to stop as soon as the budget is spent."""
    stream, value, offset = zlib.decompressobj(), io.BytesIO(), 1
    with suppress(zlib.error):
        while not stream.eof:
            if not (compressed := stream.unconsumed_tail):
                compressed, offset = packed[offset : offset + _INFLATE_CHUNK_BYTES], offset + _INFLATE_CHUNK_BYTES
            piece = stream.decompress(compressed, _INFLATE_CHUNK_BYTES)
            if not (compressed or piece):
                break
            budget.spend(inflated=len(piece))
            value.write(piece)
    if stream.eof and bytes(value.getbuffer()[:1]) == b"p":
        return bytes(value.getbuffer()[1:])
    raise ValueError(_ALTERED)
