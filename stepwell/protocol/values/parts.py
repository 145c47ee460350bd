"""Take a container, a model or a dataclass apart, and put it together again."""

import copy
from collections import deque
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from stepwell.protocol.values.plain import MAX_DEPTH, canonical

MISSING = object()


class Part(NamedTuple):
    """One item of a container, or one field of a model or a dataclass."""

    label: str
    """The part's name in notes: a field's name, an index, or the JSON of a dict's key or a set's member."""
    key: Any
    value: Any


def parts_of(value: Any) -> list[Part] | None:
    """Return a value's items or fields, or `None` if it is not a container, a model or a dataclass."""
    if isinstance(value, BaseModel):
        # An ORM row needs attribute access to load its expired columns. Other models are read through `vars`,
        # because access to a deprecated field warns.
        is_row = "_sa_instance_state" in vars(value)
        names = type(value).__pydantic_fields__
        values = {name: getattr(value, name) if is_row else vars(value).get(name, MISSING) for name in names}
        return [Part(name, name, part) for name, part in (values | (value.__pydantic_extra__ or {})).items()]
    if isinstance(value, dict):
        return [Part(key if isinstance(key, str) else _as_json(key), key, part) for key, part in value.items()]
    if isinstance(value, list | tuple | deque):
        return [Part(str(index), index, part) for index, part in enumerate(value)]
    if isinstance(value, set | frozenset):
        return sorted((Part(_as_json(member), None, member) for member in value), key=lambda part: part.label)
    if is_dataclass(value) and not isinstance(value, type):
        return [Part(field.name, field.name, getattr(value, field.name, MISSING)) for field in fields(value)]
    return None


def with_parts(value: Any, parts: Sequence[Part]) -> Any:
    """Return `value` with new parts. A container is copied. A model or a dataclass is changed in place, unvalidated."""
    if isinstance(value, tuple | set | frozenset):
        return getattr(type(value), "_make", type(value))(part.value for part in parts)
    if isinstance(value, dict | list | deque):
        value = copy.copy(value)
        value.clear()
    for _, key, part in parts:
        if isinstance(value, dict):
            value[key] = part
        elif isinstance(value, list | deque):
            value.append(part)
        elif isinstance(value, BaseModel) and key in (value.__pydantic_extra__ or ()):
            value.__pydantic_extra__[key] = part  # type: ignore[index]
        elif part is not MISSING:
            object.__setattr__(value, key, part)
    return value


def load_attributes(value: Any, depth: int = 0) -> None:
    """Make the ORM rows in `value` load their expired columns, which Pydantic would otherwise leave out."""
    if depth >= MAX_DEPTH:
        return
    for part in parts_of(value) or ():
        load_attributes(part.value, depth + 1)


def _as_json(value: object) -> str:
    return canonical(to_jsonable_python(value))
