"""The payload converter for a client that has none of its own. It combines Temporal's default with Pydantic's.

A saga's workflow reads and writes with Pydantic. All else keeps Temporal's default format, and uses Pydantic only for
what that cannot carry, so that adding the plugin changes nothing for code that worked without it.
"""

import json
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import datetime
from enum import Enum
from ipaddress import IPv4Network, IPv6Network
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints
from uuid import UUID

from pydantic_core import PydanticSerializationError
from temporalio.api.common.v1 import Payload
from temporalio.contrib.pydantic import PydanticJSONPlainPayloadConverter, PydanticPayloadConverter
from temporalio.converter import AdvancedJSONEncoder, JSONPlainPayloadConverter

from stepwell.protocol.values.plain import contains

JSON_ENCODING = b"json/plain"

# The default format sorts keys, and a saga reads them in their order. A client cannot know which will read, so it keeps
# the order and says so.
_UNSORTED = "stepwell-unsorted"
# Past this, text is sent as UTF-8. The default's escapes could triple it, and so pass Temporal's limit.
_LARGE_BYTES = 100_000
_NETWORKS = IPv4Network | IPv6Network
_DEFAULT_TYPES = (
    Any, NoneType, UnionType, bool, int, float, str, bytes, datetime, UUID, dict, list, tuple, set, frozenset, deque,
)  # fmt: skip
_DEFAULT = JSONPlainPayloadConverter()


class JsonConverter(PydanticJSONPlainPayloadConverter):
    """Converts JSON payloads, choosing between Pydantic's format and Temporal's default for each value."""

    for_saga: bool | None = None
    """Whether the converter's workflow has a saga. It is `None` in a client and in an activity."""

    def to_payload(self, value: Any) -> Payload | None:
        if self.for_saga or is_stepwell_type(type(value)):
            return self._encode_with_pydantic(value)
        parts = list(_values_in(value))
        # An iterator could be read only once, and the default would list each address of a network.
        if any(_is_pydantic_type(type(part)) or isinstance(part, Iterator | _NETWORKS) for part in parts):
            return self._encode_with_pydantic(value)
        try:
            payload = _DEFAULT.to_payload(value)
        except (TypeError, ValueError):
            return super().to_payload(value)
        keeps_order = self.for_saga is None and any(
            isinstance(part, dict) and list(part) != sorted(part) for part in parts
        )
        if payload is None or not (keeps_order or len(payload.data) > _LARGE_BYTES):
            return payload
        text = json.dumps(
            value, cls=AdvancedJSONEncoder, separators=(",", ":"), sort_keys=not keeps_order, ensure_ascii=False
        )
        metadata = {"encoding": JSON_ENCODING} | ({_UNSORTED: b""} if keeps_order else {})
        return Payload(metadata=metadata, data=text.encode(errors="backslashreplace"))

    def _encode_with_pydantic(self, value: Any) -> Payload | None:
        try:
            return super().to_payload(value)
        except PydanticSerializationError:
            with suppress(TypeError, ValueError):
                return _DEFAULT.to_payload(value)
            raise

    def from_payload(self, payload: Payload, type_hint: type | None = None) -> Any:
        if self.for_saga is False and _UNSORTED in payload.metadata:
            payload = Payload(data=json.dumps(json.loads(payload.data), sort_keys=True).encode())
        hints = [] if self.for_saga or is_stepwell_type(type_hint) else list(_hints_in(type_hint, set()))
        if not hints or not all(map(_default_can_read, hints)):
            try:
                return super().from_payload(payload, type_hint)
            except Exception:
                with suppress(Exception):
                    is_model = _is_pydantic_type(type_hint)
                    if not is_model and _is_lossless(value := _DEFAULT.from_payload(payload, type_hint), payload):
                        return value
                raise
        try:
            value = _DEFAULT.from_payload(payload, type_hint)
        except Exception:
            return super().from_payload(payload, type_hint)
        # The default takes a union's first member that fits at all, which makes 1 of 1.5 under `int | float`.
        if any(get_origin(hint) in (Union, UnionType) for hint in hints) and not _is_lossless(value, payload):
            with suppress(Exception):
                if _is_lossless(exact := super().from_payload(payload, type_hint), payload):
                    return exact
        return value


class PayloadConverter(PydanticPayloadConverter):
    """Stepwell's payload converter. It subclasses Pydantic's, or pydantic-ai's plugin would replace it."""

    def __init__(self) -> None:
        super().__init__()
        self.converters = {**self.converters, JSON_ENCODING: JsonConverter()}


def is_stepwell_type(kind: object) -> bool:
    """Return whether a class is one of Stepwell's own, such as a call or a reply."""
    return getattr(kind, "__module__", "").startswith("stepwell.")


def _is_pydantic_type(kind: object) -> bool:
    return hasattr(kind, "__pydantic_validator__")


def _default_can_read(hint: Any) -> bool:
    """Return whether the default reads this type, leaving aside its parts, as a value of that type."""
    kind = get_origin(hint) or hint
    if kind is Annotated or _is_pydantic_type(kind):
        return False
    if not isinstance(kind, type) or kind in _DEFAULT_TYPES or kind.__module__ == "collections.abc":
        return True
    is_typed_dict = hasattr(kind, "__required_keys__")
    return is_dataclass(kind) or is_typed_dict or (issubclass(kind, Enum) and issubclass(kind, int | str))


def _is_lossless(value: object, payload: Payload) -> bool:
    """Return whether reading `payload` as `value` lost nothing. It may have added defaults."""
    with suppress(TypeError, ValueError):
        return contains(json.loads(json.dumps(value, cls=AdvancedJSONEncoder)), json.loads(payload.data))
    return False


def _values_in(value: Any) -> Iterator[Any]:
    yield value
    inner: Any = ()
    if isinstance(value, dict):
        inner = value.values()
    elif isinstance(value, list | tuple | set | frozenset):
        inner = value
    elif is_dataclass(value) and not isinstance(value, type):
        inner = (getattr(value, field.name, None) for field in fields(value))
    for part in inner:
        if not isinstance(part, str | int | float):
            yield from _values_in(part)


def _hints_in(hint: Any, seen: set[type]) -> Iterator[Any]:
    # The first class of the MRO is the class itself, without a sandbox's proxy.
    yield hint.__mro__[0] if hasattr(hint, "__mro__") and not get_origin(hint) else hint
    inner = list(get_args(hint))
    if isinstance(hint, type) and hint not in seen and not _is_pydantic_type(hint):
        seen.add(hint)
        if is_dataclass(hint) or hasattr(hint, "__required_keys__"):
            with suppress(NameError):
                inner += get_type_hints(hint, include_extras=True).values()
    for part in inner:
        yield from _hints_in(part, seen)
