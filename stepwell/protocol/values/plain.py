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
"""Raised for the work of a worker that has object storage."""

ANYTHING: TypeAdapter[Any] = TypeAdapter(Any)
_IN_ORDER = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False)
_SORTED = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False, sort_keys=True)
_ALWAYS_STORABLE = {str, bool, type(None), Decimal}
_TOO_LARGE = 10**MAX_DIGITS


class Unstorable(StepwellError):
    """A value that could not be read back as it was written."""

    def __init__(self, what: str, why: str) -> None:
        super().__init__(f"{what} cannot be stored: {why}.", type="Unstorable")


def canonical(value: Json) -> str:
    """The one spelling of a plain value, so that equal values have equal digests."""
    return "null" if value is None else _SORTED.encode(value)


def as_text(value: Json) -> str:
    """JSON for storing. Keys keep their order, since a workflow may loop over a result."""
    return "null" if value is None else _IN_ORDER.encode(value)


def as_bytes(value: Json) -> bytes:
    """JSON for measuring and for parsing again. It is faster than `as_text`, and may spell a float differently."""
    try:
        return to_json(value)
    except PydanticSerializationError:
        return as_text(value).encode()  # which says more about the cause


def digest(value: Json) -> str:
    return "sha256:" + hashlib.sha256(canonical(value).encode()).hexdigest()


def to_plain(value: object, what: str, adapter: TypeAdapter[Any] = ANYTHING, **options: bool) -> Json:
    """`value` as plain JSON data, or `Unstorable` with the cause. `options` go to Pydantic's dump."""
    settings: dict[str, Any] = {"by_alias": False, "round_trip": True, "warnings": False} | options
    try:
        plain = adapter.dump_python(value, mode="json", **settings)
        # JSON mode turns NaN into null and a set into a list in any order, so look at the value as it was.
        rich = plain if _is_flat(plain) else adapter.dump_python(value, **settings)
        has_sets = _inspect(rich, depth=0)
        check_size(plain, what)
    except UnicodeEncodeError:
        raise Unstorable(what, "it holds a lone surrogate, which is not valid Unicode") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise Unstorable(what, str(error).rstrip(".")) from None
    return _sort_sets(rich, plain) if has_sets else plain


def check_size(plain: Json, what: str, limit: int | None = None) -> None:
    if (size := len(as_bytes(plain))) > (limit := limit or SIZE_LIMIT.get()):
        raise Unstorable(what, f"it is {size:,} bytes as JSON, and the limit is {limit:,}")


def contains(new: Json, old: Json) -> bool:
    """Whether `new` says all that `old` does. Its objects may have more keys."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(key in new and contains(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(contains, new, old))
    return bool(new == old)


def holds_nul(plain: Json) -> bool:
    """Whether JSONB would reject it."""
    return b"\\u0000" in as_bytes(plain).replace(b"\\\\", b"")


def _is_flat(plain: Json) -> bool:
    return all(type(part) in (str, int, bool) for part in (plain.values() if type(plain) is dict else [plain]))


def _inspect(value: object, depth: int) -> bool:
    """Raise for what JSON cannot hold, and say whether there is a set inside."""
    if type(value) in _ALWAYS_STORABLE:  # not `isinstance`, which a workflow's sandbox makes slow for the whole process
        return False
    if type(value) is int and abs(value) < _TOO_LARGE:
        return False
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"it holds {value}, which JSON has no number for")
    if isinstance(value, int) and abs(value) >= _TOO_LARGE:
        raise ValueError(f"it holds an integer of more than {MAX_DIGITS:,} digits")
    if not isinstance(value, dict | list | tuple | set | frozenset | deque):
        return False
    if depth >= MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
    has_sets = isinstance(value, set | frozenset)
    for item in value.values() if isinstance(value, dict) else value:
        has_sets |= _inspect(item, depth + 1)
    return has_sets


def _sort_sets(rich: object, plain: Json) -> Json:
    if isinstance(rich, set | frozenset) and isinstance(plain, list):
        return sorted(plain, key=canonical)
    if isinstance(rich, dict) and isinstance(plain, dict) and len(rich) == len(plain):
        return {key: _sort_sets(a, b) for a, (key, b) in zip(rich.values(), plain.items(), strict=True)}
    if isinstance(rich, list | tuple | deque) and isinstance(plain, list) and len(rich) == len(plain):
        return [_sort_sets(a, b) for a, b in zip(rich, plain, strict=True)]
    return plain
