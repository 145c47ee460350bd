"""The one form in which values are stored, in Postgres and in Temporal alike.

A packed value is a tag and a body. Each says how to read it, so values from before and after a change of settings mix.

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
from stepwell.payloads.master_keys import KEY_BYTES, Cipher, Master, open_master
from stepwell.payloads.object_storage import Objects
from stepwell.protocol.values import MAX_BYTES, MAX_OFFLOADED_BYTES
from stepwell.timing.blocking import off_the_loop

OFFLOAD_ABOVE = 256 * 1024
_KEYS_REMEMBERED = 10_000
_MOST_UNPACKED_BYTES = 4 * MAX_OFFLOADED_BYTES
_INFLATED_AT_ONCE = 1024 * 1024
_NAME_BYTES = 32
_ALTERED = "a stored value has been altered"


class TooLarge(ValueError):
    """Unpacking would pass its budget."""


@dataclass
class UnpackBudget:
    """How many bytes may be fetched, and how many inflated, by all the calls of `unpack` that share it."""

    most_bytes: int
    fetched: int = 0
    inflated: int = 0

    def spend(self, *, fetched: int = 0, inflated: int = 0) -> None:
        self.fetched += fetched
        self.inflated += inflated
        if max(self.fetched, self.inflated) > self.most_bytes:
            raise TooLarge(f"more than {self.most_bytes:,} bytes would be fetched or inflated")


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
        return bool(self.masters) or self.offloads(size)

    def pack(self, data: bytes, key: WrappedKey | None) -> bytes:
        is_large, packed = self.offloads(len(data)), b"p" + data
        if is_large:
            packed = b"z" + zlib.compress(packed, 1)
        if key:
            packed = b"e" + key.id.bytes + self._cipher_for(key).encrypt(packed, b"")
        if is_large:
            name = hashlib.sha256(packed).digest()
            self.objects.put(_path_of(name), packed)
            packed = b"o" + name
        return packed

    def unpack(
        self, packed: bytes, key_with: Callable[[UUID], WrappedKey], budget: UnpackBudget | None = None
    ) -> bytes:
        budget = budget or UnpackBudget(_MOST_UNPACKED_BYTES)
        while (tag := packed[:1]) != b"p":
            if tag == b"z":
                return off_the_loop(partial(_inflated_value, packed, budget))
            if tag == b"e":
                packed = self._cipher_for(key_with(UUID(bytes=packed[1:17]))).decrypt(packed[17:], b"")
            elif tag == b"o" and len(name := packed[1:]) == _NAME_BYTES:
                budget.spend(fetched=len(packed := self.objects.get(_path_of(name))))
                if off_the_loop(partial(hashlib.sha256, packed)).digest() != name:
                    raise ValueError(_ALTERED)
            else:
                raise ValueError(_ALTERED)
        return packed[1:]

    def new_key(self) -> WrappedKey:
        return self._wrap(uuid4(), os.urandom(KEY_BYTES))

    def rewrap(self, key: WrappedKey) -> WrappedKey:
        return self._wrap(key.id, self._unwrap(key))

    def offloads(self, size: int) -> bool:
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


def _inflated_value(packed: bytes, budget: UnpackBudget) -> bytes:
    """It goes a piece at a time, so that it stops as soon as the budget is spent."""
    stream, value, at = zlib.decompressobj(), io.BytesIO(), 1
    with suppress(zlib.error):
        while not stream.eof:
            if not (compressed := stream.unconsumed_tail):
                compressed, at = packed[at : at + _INFLATED_AT_ONCE], at + _INFLATED_AT_ONCE
            piece = stream.decompress(compressed, _INFLATED_AT_ONCE)
            if not (compressed or piece):
                break
            budget.spend(inflated=len(piece))
            value.write(piece)
    if stream.eof and bytes(value.getbuffer()[:1]) == b"p":
        return bytes(value.getbuffer()[1:])
    raise ValueError(_ALTERED)


PACKED_BLOB = "stepwell"
"""The type of a checkpoint's blob that is packed JSON."""


FORGOTTEN = "(forgotten)"
"""What a value reads as once its key has been destroyed."""
