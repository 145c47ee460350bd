"""What a value has that its JSON has not, such as a subtype, a time zone or which fields were set.

Notes are stored, so only ever add a key. They have the shape of the value, and hold none of its data, so that what a
model hides from its JSON is never stored here instead:

| key | meaning |
|---|---|
| `class` | its class, where the declared type reads it as another |
| `unset`, `set` | a model's fields that are read as set and were not, and the reverse |
| `zone`, `fold` | a time's zone, as a name or as an offset in seconds with its name, and its `fold` |
| `negative` | it is minus zero |
| `factory`, `maxlen` | those of a `defaultdict` and of a `deque` |
| `order` | a dict's keys, where its JSON does not keep their order |
| `keys`, `parts`, `each` | the notes on a dict's keys and on a value's parts, by label; or one note for all parts |
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from functools import cached_property
from pathlib import PurePath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic import BaseModel, PydanticUserError
from pydantic_core import TzInfo, to_jsonable_python
from temporalio import workflow

from stepwell.protocol.values.classes import find_class, qualified_name
from stepwell.protocol.values.parts import Part, parts_of, with_parts
from stepwell.protocol.values.plain import Json

Notes = dict[str, Any]

_SIMPLE = (str, int, bool, type(None))
_CONTAINERS = (dict, list, tuple, set, frozenset, deque)
_DATA = (Enum, BaseModel, Decimal, UUID, date, time, timedelta, PurePath, *_CONTAINERS)


class Inexact(Exception):
    """No notes could make up the difference."""

    def __init__(self, why: str) -> None:
        self.why, self.path = why, list[str]()

    def __str__(self) -> str:
        return f"{'.'.join(self.path) or 'it'} {self.why}"


@dataclass(frozen=True)
class Annotator:
    """Writes notes, and applies them."""

    read_as: Callable[[type, Json], Any]
    """Reads JSON as a class."""
    for_event: bool = False
    """Then `jsonb` reorders keys. And notes may come by way of a broker, so they name only classes of plain data."""
    with_classes: bool = True

    def compare(self, sent: Any, read: Any) -> Notes:
        """The notes that turn `read` into `sent`. It may change `read`."""
        if _is_same_scalar(sent, read):
            return {}
        if _has_same_scalars(sent, read):
            return _compare_fields_set(sent, read)
        kind = sent.__class__  # and not `type`, which would give a sandbox's proxy
        notes: Notes = {}
        if kind is not read.__class__ and not _is_drivers_uuid(sent, read):
            notes["class"] = qualified_name(kind)
            if self._class_named(notes["class"]) is not kind:
                raise Inexact(f"is a {kind.__name__}, and would be read back as a {type(read).__name__}")
            read = self._converted(read, kind)
        if (parts := parts_of(sent)) is None:
            return notes | _compare_scalars(sent, read)
        return notes | _compare_attributes(sent, read) | self._compare_parts(sent, parts, parts_of(read) or [])

    def _compare_parts(self, whole: Any, sent: list[Part], read: list[Part]) -> Notes:
        is_dict = isinstance(whole, dict)
        if getattr(whole, "__pydantic_extra__", None):  # whose order is no part of a model
            sent, read = (sorted(parts, key=lambda part: part.label) for parts in (sent, read))
        if len(sent) != len(read):
            raise Inexact("would be read back as something else, with other parts")
        is_reordered = False
        if is_dict and (labels := [part.label for part in sent]) != [part.label for part in read]:
            by_label = {part.label: part for part in read}
            is_reordered = sorted(by_label) == sorted(labels)
            read = [by_label[label] for label in labels] if is_reordered else read
        keys, parts = {}, {}
        for one, other in zip(sent, read, strict=True):
            try:
                if is_dict and (found := self.compare(one.key, other.key)):
                    keys[other.label] = found
                if found := self.compare(one.value, other.value):
                    parts[other.label] = found
            except Inexact as error:
                error.path.insert(0, one.label if len(one.label) < 50 else "…")
                raise
        if not (parts or is_dict):
            return {}
        notes: Notes = {"keys": keys, "parts": parts}
        if is_reordered or (is_dict and self.for_event and not _is_in_jsonb_order(read)):
            notes["order"] = [part.label for part in read]
        first = next(iter(parts.values()), None)
        if isinstance(whole, _CONTAINERS) and len(parts) == len(sent) > 1 and all(n == first for n in parts.values()):
            notes |= {"parts": None, "each": first}
        return {name: note for name, note in notes.items() if note}

    def apply(self, value: Any, notes: Notes | None) -> Any:
        """Notes on what the value does not have are passed over, since a later version may have changed its type."""
        if not notes:
            return value
        if "class" in notes and self.with_classes:
            if not (kind := self._class_named(notes["class"])):
                raise Inexact(f"was a {notes['class']}, and there is no such class here")
            value = self._converted(value, kind)
        if notes.keys() & {"keys", "parts", "each", "order"} and (parts := parts_of(value)):
            keys, by_label, each = notes.get("keys", {}), notes.get("parts", {}), notes.get("each")
            places = {label: place for place, label in enumerate(notes.get("order", ()))}
            restored = [
                Part(label, self.apply(key, keys.get(label)), self.apply(part, by_label.get(label, each)))
                for label, key, part in sorted(parts, key=lambda part: places.get(part.label, len(places)))
            ]
            value = with_parts(value, restored)
        return _with_attributes(value, notes)

    def _class_named(self, name: str) -> type | None:
        kind = find_class(name, may_import=not self.for_event)
        is_data = kind and (kind in (float, bytes, *_SIMPLE) or issubclass(kind, _DATA) or is_dataclass(kind))
        return kind if is_data or not self.for_event else None

    def _converted(self, value: Any, kind: Any) -> Any:
        try:
            if value.__class__ is kind:
                return value
            if issubclass(kind, defaultdict):
                return kind(None, value)
            if issubclass(kind, _CONTAINERS):
                return getattr(kind, "_make", kind)(value)
            if issubclass(kind, datetime) and kind is not datetime:
                moment = self._converted(value, datetime)
                return kind.combine(moment.date(), moment.timetz())
            try:
                converted = self.read_as(kind, to_jsonable_python(value, by_alias=self.for_event))
            except PydanticUserError:  # a subclass of `str` or the like, which Pydantic does not know
                converted = kind(value)
        except Exception:
            converted = value
        if converted.__class__ is not kind and hasattr(kind, "__mapper__"):
            raise Inexact(f"is a {kind.__name__}, a row that Pydantic cannot read. Use its id, or a model of it")
        if converted.__class__ is not kind:
            raise Inexact(f"is a {kind.__name__}, and would be read back as something else")
        return converted


def without_classes(notes: Notes) -> Notes:
    """For a value whose reader will have types of its own."""
    kept = {name: note for name, note in notes.items() if name not in ("class", "factory", "keys", "parts", "each")}
    kept["parts"] = {label: less for label, note in notes.get("parts", {}).items() if (less := without_classes(note))}
    kept["each"] = without_classes(notes["each"]) if "each" in notes else {}
    return {name: note for name, note in kept.items() if note != {}}


def _is_same_scalar(sent: Any, read: Any) -> bool:
    kind = type(sent)
    return kind is type(read) and (sent == read if kind in _SIMPLE else kind is Decimal and str(sent) == str(read))


def _has_same_scalars(sent: Any, read: Any) -> bool:
    """A short cut for the commonest value: a model with nothing in it but plain fields."""
    if type(sent) is not type(read) or BaseModel not in type(sent).__mro__:
        return False
    ours, theirs = vars(sent), vars(read)
    if sent.__pydantic_private__ or sent.__pydantic_extra__ or read.__pydantic_extra__ or ours.keys() != theirs.keys():
        return False
    return all(_is_same_scalar(value, theirs[name]) for name, value in ours.items())


def _compare_fields_set(sent: BaseModel, read: BaseModel) -> Notes:
    ours, theirs = sent.__pydantic_fields_set__, read.__pydantic_fields_set__
    return {name: sorted(fields) for name, fields in (("unset", theirs - ours), ("set", ours - theirs)) if fields}


def _is_drivers_uuid(sent: Any, read: Any) -> bool:
    return isinstance(read, UUID) and type(sent).__module__.startswith("asyncpg.")


def _is_in_jsonb_order(parts: list[Part]) -> bool:
    keys = [part.key.encode() for part in parts if isinstance(part.key, str)]
    return len(parts) < 2 or (len(keys) == len(parts) and keys == sorted(keys, key=lambda key: (len(key), key)))


def _compare_scalars(sent: Any, read: Any) -> Notes:
    notes: Notes = {}
    if isinstance(sent, datetime | time):
        if (zone := _zone_of(sent)) != _zone_of(read) and zone:
            notes["zone"] = zone
        if sent.fold:
            notes["fold"] = 1
        read = _with_attributes(read, notes)
        sent, read = ((one.replace(tzinfo=None), one.utcoffset()) for one in (sent, read))
    elif isinstance(sent, float) and sent == 0 and math.copysign(1, sent) != math.copysign(1, read):
        notes["negative"] = True
    elif isinstance(sent, Decimal):
        sent, read = sent.as_tuple(), read.as_tuple()
    elif _has_no_equality(sent):
        sent, read = vars(sent), vars(read)
    elif isinstance(sent, str | int | float) and getattr(sent, "__dict__", None) != getattr(read, "__dict__", None):
        raise Inexact("has attributes that would be lost")
    if sent != read:
        raise Inexact("would be read back as something else")
    return notes


def _has_no_equality(value: Any) -> bool:
    kind: Any = type(value)
    return kind.__eq__ is object.__eq__ and not isinstance(value, Enum) and bool(getattr(value, "__dict__", None))


def _zone_of(moment: datetime | time) -> Json:
    zone = moment.tzinfo
    if zone is None or isinstance(zone, TzInfo):  # which is how Pydantic reads every offset
        return None
    if isinstance(zone, ZoneInfo) and zone.key:
        return zone.key
    if (offset := zone.utcoffset(None)) is None:
        raise Inexact(f"has a time zone of the class {zone.__class__.__name__}, and only a ZoneInfo can be stored")
    name = zone.tzname(None)
    return [offset.total_seconds(), *([name] if name and name != timezone(offset).tzname(None) else [])]


def _compare_attributes(sent: Any, read: Any) -> Notes:
    """Of a value that has parts: what it has beside them."""
    notes: Notes = {}
    if isinstance(sent, BaseModel):
        if sent.__pydantic_private__ != read.__pydantic_private__:
            raise Inexact("has private attributes, and would be read back as something else")
        notes = _compare_fields_set(sent, read)
    elif isinstance(sent, defaultdict) and sent.default_factory is not read.default_factory:
        factory = sent.default_factory
        notes["factory"] = qualified_name(factory) if isinstance(factory, type) else "builtins:None"
        if factory and not (factory.__module__ == "builtins" and isinstance(factory, type)):
            raise Inexact("is a defaultdict whose factory cannot be stored")
    elif isinstance(sent, deque) and sent.maxlen != read.maxlen:
        notes["maxlen"] = [sent.maxlen]
    for name in getattr(sent, "__dict__", {}).keys() - getattr(read, "__dict__", {}).keys():
        is_derived = name.startswith(("_sa_", "__")) or isinstance(getattr(type(sent), name, None), cached_property)
        if not is_derived and vars(sent)[name] not in (None, []):
            raise Inexact(f"has the attribute {name}, which is not one of its fields and would be lost")
    return {name: note for name, note in notes.items() if note}


def _with_attributes(value: Any, notes: Notes) -> Any:
    if isinstance(value, BaseModel):
        value.__pydantic_fields_set__.difference_update(notes.get("unset", ()))
        value.__pydantic_fields_set__.update(set(notes.get("set", ())) & type(value).__pydantic_fields__.keys())
    elif isinstance(value, datetime | time):
        zone = _zone_from(notes["zone"]) if "zone" in notes else value.tzinfo
        return value.replace(tzinfo=zone, fold=notes.get("fold", 0))
    elif isinstance(value, float) and "negative" in notes:
        return -abs(value)
    elif isinstance(value, defaultdict) and notes.get("factory", "").startswith("builtins:"):
        value.default_factory = find_class(notes["factory"])
    elif isinstance(value, deque) and "maxlen" in notes:
        return type(value)(value, *notes["maxlen"])
    return value


def _zone_from(note: Json) -> Any:
    if not isinstance(note, str):
        return timezone(timedelta(seconds=note[0]), *note[1:])
    with workflow.unsafe.sandbox_unrestricted():  # a zone is read from a file
        return ZoneInfo(note)
