"""Values as plain JSON: the form in which they are hashed, stored and sent through Temporal."""

import hashlib
import json
import math
from collections import deque
from contextvars import ContextVar
from decimal import Decimal
from typing import Any, TypeAlias

from pydantic import TypeAdapter
from pydantic_core import PydanticSerializationError, to_json

from stepwell.errors import StepwellError

Json: TypeAlias = Any

# Half of Temporal's limit for one payload, which leaves room for the envelope and for a codec.
MAX_BYTES = 1024 * 1024
MAX_OFFLOADED_BYTES = 64 * MAX_BYTES
MAX_DEPTH = 64
MAX_DIGITS = 1000

SIZE_LIMIT = ContextVar("stepwell_size_limit", default=MAX_BYTES)
"""The size limit for one value, in bytes. A worker that has object storage sets it higher."""

ANY_ADAPTER: TypeAdapter[Any] = TypeAdapter(Any)
_ORDERED_ENCODER = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False)
_SORTED_ENCODER = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False, sort_keys=True)
_ALWAYS_STORABLE = {str, bool, type(None), Decimal}
_INTEGER_LIMIT = 10**MAX_DIGITS


class Unstorable(StepwellError):
    """A value is too large to store, or would not be read back as it was written."""

    def __init__(self, what: str, why: str) -> None:
        super().__init__(f"{what} cannot be stored: {why}.", type="Unstorable")


def canonical(value: Json) -> str:
    """Encode JSON data with sorted keys, so that equal values have equal digests."""
    return "null" if value is None else _SORTED_ENCODER.encode(value)


def as_text(value: Json) -> str:
    """Encode JSON data for storage. Keys keep their order, because a workflow may iterate over a result."""
    return "null" if value is None else _ORDERED_ENCODER.encode(value)


def as_bytes(value: Json) -> bytes:
    """Encode JSON data to measure or parse it. This is faster than `as_text`, but floats may differ in form."""
    try:
        return to_json(value)
    except PydanticSerializationError:
        return as_text(value).encode()  # This encoder's error says more about the cause.


def digest(value: Json) -> str:
    """Return the SHA-256 of JSON data in its canonical form, with the prefix `sha256:`."""
    return "sha256:" + hashlib.sha256(canonical(value).encode()).hexdigest()


def to_plain(value: object, what: str, adapter: TypeAdapter[Any] = ANY_ADAPTER, **options: bool) -> Json:
    """Convert a value to JSON data, or raise `Unstorable` with a message about `what`. `options` go to Pydantic."""
    settings: dict[str, Any] = {"by_alias": False, "round_trip": True, "warnings": False} | options
    try:
        plain = adapter.dump_python(value, mode="json", **settings)
        # JSON mode turns NaN into null and a set into a list in any order, so check the Python data as well.
        python_data = plain if _is_flat(plain) else adapter.dump_python(value, **settings)
        has_sets = _check_and_find_sets(python_data, depth=0)
        check_size(plain, what)
    except UnicodeEncodeError:
        raise Unstorable(what, "it holds a lone surrogate, which is not valid Unicode") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise Unstorable(what, str(error).rstrip(".")) from None
    return _sort_sets(python_data, plain) if has_sets else plain


def check_size(plain: Json, what: str, limit: int | None = None) -> None:
    """Raise `Unstorable` if the encoded JSON is larger than `limit` bytes, which is `SIZE_LIMIT` by default."""
    size = len(as_bytes(plain))
    limit = limit or SIZE_LIMIT.get()
    if size > limit:
        raise Unstorable(what, f"it is {size:,} bytes as JSON, and the limit is {limit:,}")


def contains(new: Json, old: Json) -> bool:
    """Return whether `new` equals `old`, except that its objects may have more keys."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(key in new and contains(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(contains, new, old))
    return bool(new == old)


def contains_nul(plain: Json) -> bool:
    """Return whether JSON data contains a NUL character, which `jsonb` rejects."""
    return b"\\u0000" in as_bytes(plain).replace(b"\\\\", b"")


def _is_flat(plain: Json) -> bool:
    """Return whether JSON data is a string, an integer, a boolean or an object of those, which needs no second dump."""
    return all(type(part) in (str, int, bool) for part in (plain.values() if type(plain) is dict else [plain]))


def _check_and_find_sets(value: object, depth: int) -> bool:
    """Raise `ValueError` for anything that JSON cannot hold, and return whether the value contains a set."""
    # The common cases avoid `isinstance`, which a workflow's sandbox makes slow for the whole process.
    if type(value) in _ALWAYS_STORABLE:
        return False
    if type(value) is int and abs(value) < _INTEGER_LIMIT:
        return False
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"it holds {value}, which JSON has no number for")
    if isinstance(value, int) and abs(value) >= _INTEGER_LIMIT:
        raise ValueError(f"it holds an integer of more than {MAX_DIGITS:,} digits")
    if not isinstance(value, dict | list | tuple | set | frozenset | deque):
        return False
    if depth >= MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
    has_sets = isinstance(value, set | frozenset)
    for item in value.values() if isinstance(value, dict) else value:
        has_sets |= _check_and_find_sets(item, depth + 1)
    return has_sets


def _sort_sets(python_data: object, plain: Json) -> Json:
    """Sort each list in `plain` that is a set in `python_data`, so that equal sets have equal JSON."""
    if isinstance(python_data, set | frozenset) and isinstance(plain, list):
        return sorted(plain, key=canonical)
    if isinstance(python_data, dict) and isinstance(plain, dict) and len(python_data) == len(plain):
        return {key: _sort_sets(a, b) for a, (key, b) in zip(python_data.values(), plain.items(), strict=True)}
    if isinstance(python_data, list | tuple | deque) and isinstance(plain, list) and len(python_data) == len(plain):
        return [_sort_sets(a, b) for a, b in zip(python_data, plain, strict=True)]
    return plain
