"""The one form in which values are stored, in Postgres and in Temporal alike.

A packed value is a tag and a body. Each says how to read it, so values from before and after a change of settings mix.

    p  the value as it is
    z  a packed value, compressed
    e  a key's id, a nonce, and a packed value encrypted with that key
    o  the SHA-256 of the object that holds a packed value
"""

import hashlib
import os
import re
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Self
from uuid import UUID, uuid4

from stepwell.errors import Unconfigured
from stepwell.values import MAX_BYTES, MAX_OFFLOADED_BYTES
from stepwell.vault.masters import KEY_BYTES, Cipher, Master, open_master
from stepwell.vault.objects import Objects

OFFLOAD_ABOVE = 256 * 1024
_KEYS_REMEMBERED = 10_000


@dataclass(frozen=True)
class WrappedKey:
    """A saga's key as the database has it."""

    id: UUID
    master: str
    wrapped: bytes


class Vault:
    """With no master key and no storage, it changes nothing."""

    def __init__(self, master_keys: Sequence[str] = (), storage: str | None = None) -> None:
        self.masters: list[Master] = [open_master(given) for given in master_keys]
        """The first wraps new keys."""
        self._objects = Objects(storage) if storage else None
        self._cipher_for = lru_cache(_KEYS_REMEMBERED)(lambda key: Cipher(self._unwrap(key)))

    @classmethod
    def configured(cls, master_keys: str | Sequence[str] | None = None, storage: str | None = None) -> Self:
        """What is not given comes from the environment."""
        keys = os.environ.get("STEPWELL_MASTER_KEYS", "") if master_keys is None else master_keys
        storage = os.environ.get("STEPWELL_STORAGE", "").strip() if storage is None else storage
        return cls(re.findall(r"[^\s,]+", keys) if isinstance(keys, str) else keys, storage)

    @property
    def most_bytes(self) -> int:
        return MAX_OFFLOADED_BYTES if self._objects else MAX_BYTES

    @property
    def is_on(self) -> bool:
        return bool(self.masters or self._objects)

    @property
    def objects(self) -> Objects:
        if self._objects is None:
            raise Unconfigured("This needs object storage. Set STEPWELL_STORAGE to a folder or to s3://bucket/prefix.")
        return self._objects

    def changes(self, size: int) -> bool:
        return bool(self.masters) or self._offloads(size)

    def pack(self, data: bytes, key: WrappedKey | None) -> bytes:
        is_large, packed = self._offloads(len(data)), b"p" + data
        if is_large:
            packed = b"z" + zlib.compress(packed, 1)
        if key:
            packed = b"e" + key.id.bytes + self._cipher_for(key).encrypt(packed, b"")
        if is_large:
            name = hashlib.sha256(packed).digest()
            self.objects.put(_path_of(name), packed)
            packed = b"o" + name
        return packed

    def unpack(self, packed: bytes, key_with: Callable[[UUID], WrappedKey]) -> bytes:
        while (tag := packed[:1]) != b"p":
            body = packed[1:]
            if tag == b"z":
                packed = _decompressed(body)
            elif tag == b"e":
                packed = self._cipher_for(key_with(UUID(bytes=body[:16]))).decrypt(body[16:], b"")
            elif tag != b"o" or hashlib.sha256(packed := self.objects.get(_path_of(body))).digest() != body:
                raise ValueError("a stored value has been altered")
        return packed[1:]

    def new_key(self) -> WrappedKey:
        return self._wrap(uuid4(), os.urandom(KEY_BYTES))

    def rewrap(self, key: WrappedKey) -> WrappedKey:
        return self._wrap(key.id, self._unwrap(key))

    def _offloads(self, size: int) -> bool:
        return self._objects is not None and size > OFFLOAD_ABOVE

    def _wrap(self, key_id: UUID, secret: bytes) -> WrappedKey:
        return WrappedKey(key_id, self.masters[0].name, self.masters[0].encrypt(secret, key_id.bytes))

    def _unwrap(self, key: WrappedKey) -> bytes:
        for master in self.masters:
            if master.name == key.master:
                return master.decrypt(key.wrapped, key.id.bytes)
        raise Unconfigured(f"This is encrypted under the master key {key.master}. Add that to STEPWELL_MASTER_KEYS.")


def _path_of(name: bytes) -> str:
    return f"payloads/{name.hex()[:2]}/{name.hex()}"


def _decompressed(body: bytes) -> bytes:
    """Bounded, since the codec endpoint unpacks whatever it is sent."""
    with suppress(zlib.error):
        packed = (stream := zlib.decompressobj()).decompress(body, 4 * MAX_OFFLOADED_BYTES)
        if stream.eof and packed[:1] == b"p":
            return packed
    raise ValueError("a stored value has been altered")
