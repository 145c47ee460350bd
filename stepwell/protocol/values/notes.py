"""Notes: metadata on what a value's JSON leaves out, such as a subtype, a time zone or which fields were set.

Notes are stored, so only ever add a key. They mirror the structure of the value but hold none of its data, so a field
that a model hides from its JSON is never stored here instead.

| key | meaning |
|---|---|
| `class` | the value's class, if the declared type would read it as a different one |
| `unset`, `set` | a model's fields that were unset but would be read as set, and the reverse |
| `zone`, `fold` | a time's zone, as a name or as an offset in seconds with its name, and its `fold` |
| `negative` | the value is negative zero |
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

_SIMPLE_TYPES = (str, int, bool, type(None))
_CONTAINER_TYPES = (dict, list, tuple, set, frozenset, deque)
_DATA_TYPES = (Enum, BaseModel, Decimal, UUID, date, time, timedelta, PurePath, *_CONTAINER_TYPES)


class Inexact(Exception):
    """A value would be read back differently, in a way that notes cannot record. `path` leads to the part at fault."""

    def __init__(self, why: str) -> None:
        self.why = why
        self.path: list[str] = []

    def __str__(self) -> str:
        return f"{'.'.join(self.path) or 'it'} {self.why}"


@dataclass(frozen=True)
class Annotator:
    """Computes the notes for a value, and applies them when the value is read back."""

    read_as: Callable[[type, Json], Any]
    """Deserializes JSON as an instance of the given class."""
    for_event: bool = False
    """Whether the values are events.

    Events are stored in `jsonb`, which reorders keys. Their notes may also arrive through a broker, so they may name
    only classes of plain data.
    """
    with_classes: bool = True
    """Whether to restore the classes that the notes name."""

    def compare(self, original: Any, read_back: Any) -> Notes:
        """Return the notes that turn `read_back` into `original`, or raise `Inexact`. This may modify `read_back`."""
        if _is_same_scalar(original, read_back):
            return {}
        if _has_same_scalars(original, read_back):
            return _compare_fields_set(original, read_back)
        kind = original.__class__  # In a sandbox, `type()` would return the class of a proxy.
        notes: Notes = {}
        if kind is not read_back.__class__ and not _is_asyncpg_uuid(original, read_back):
            notes["class"] = qualified_name(kind)
            if self._find_allowed_class(notes["class"]) is not kind:
                raise Inexact(f"is a {kind.__name__}, and would be read back as a {type(read_back).__name__}")
            read_back = self._convert_to(read_back, kind)
        if (parts := parts_of(original)) is None:
            return notes | _compare_scalars(original, read_back)
        notes |= _compare_attributes(original, read_back)
        return notes | self._compare_parts(original, parts, parts_of(read_back) or [])

    def _compare_parts(self, whole: Any, original: list[Part], read_back: list[Part]) -> Notes:
        """Return the notes on the items or fields of `whole`, and on their order."""
        is_dict = isinstance(whole, dict)
        if getattr(whole, "__pydantic_extra__", None):  # The order of a model's extra fields is not significant.
            original = sorted(original, key=lambda part: part.label)
            read_back = sorted(read_back, key=lambda part: part.label)
        if len(original) != len(read_back):
            raise Inexact("would be read back as something else, with other parts")
        is_reordered = False
        if is_dict and (labels := [part.label for part in original]) != [part.label for part in read_back]:
            by_label = {part.label: part for part in read_back}
            is_reordered = sorted(by_label) == sorted(labels)
            read_back = [by_label[label] for label in labels] if is_reordered else read_back
        key_notes, part_notes = {}, {}
        for original_part, read_part in zip(original, read_back, strict=True):
            try:
                if is_dict and (found := self.compare(original_part.key, read_part.key)):
                    key_notes[read_part.label] = found
                if found := self.compare(original_part.value, read_part.value):
                    part_notes[read_part.label] = found
            except Inexact as error:
                error.path.insert(0, original_part.label if len(original_part.label) < 50 else "…")
                raise
        if not (part_notes or is_dict):
            return {}
        notes: Notes = {"keys": key_notes, "parts": part_notes}
        if is_reordered or (is_dict and self.for_event and not _is_in_jsonb_order(read_back)):
            notes["order"] = [part.label for part in read_back]
        # A note that every item of a container shares is stored only once.
        first = next(iter(part_notes.values()), None)
        if (
            isinstance(whole, _CONTAINER_TYPES)
            and len(part_notes) == len(original) > 1
            and all(note == first for note in part_notes.values())
        ):
            notes |= {"parts": None, "each": first}
        return {name: note for name, note in notes.items() if note}

    def apply(self, value: Any, notes: Notes | None) -> Any:
        """Return `value` with its notes applied. Notes that no longer fit its type are ignored."""
        if not notes:
            return value
        if "class" in notes and self.with_classes:
            if not (kind := self._find_allowed_class(notes["class"])):
                raise Inexact(f"was a {notes['class']}, and there is no such class here")
            value = self._convert_to(value, kind)
        if notes.keys() & {"keys", "parts", "each", "order"} and (parts := parts_of(value)):
            key_notes, part_notes, each = notes.get("keys", {}), notes.get("parts", {}), notes.get("each")
            positions = {label: position for position, label in enumerate(notes.get("order", ()))}
            restored = [
                Part(label, self.apply(key, key_notes.get(label)), self.apply(part, part_notes.get(label, each)))
                for label, key, part in sorted(parts, key=lambda part: positions.get(part.label, len(positions)))
            ]
            value = with_parts(value, restored)
        return _apply_attributes(value, notes)

    def _find_allowed_class(self, name: str) -> type | None:
        """Return the class that a note names. For an event, it must be a class of plain data that is already loaded."""
        kind = find_class(name, may_import=not self.for_event)
        if not (kind and self.for_event):
            return kind
        is_data = kind in (float, bytes, *_SIMPLE_TYPES) or issubclass(kind, _DATA_TYPES) or is_dataclass(kind)
        return kind if is_data else None

    def _convert_to(self, value: Any, kind: Any) -> Any:
        """Convert a value to exactly this class, or raise `Inexact`."""
        try:
            if value.__class__ is kind:
                return value
            if issubclass(kind, defaultdict):
                return kind(None, value)
            if issubclass(kind, _CONTAINER_TYPES):
                return getattr(kind, "_make", kind)(value)
            if issubclass(kind, datetime) and kind is not datetime:
                moment = self._convert_to(value, datetime)
                return kind.combine(moment.date(), moment.timetz())
            try:
                converted = self.read_as(kind, to_jsonable_python(value, by_alias=self.for_event))
            except PydanticUserError:  # Pydantic does not know the class, which may be a subclass of `str`.
                converted = kind(value)
        except Exception:
            converted = value
        if converted.__class__ is not kind and hasattr(kind, "__mapper__"):
            raise Inexact(f"is a {kind.__name__}, a row that Pydantic cannot read. Use its id, or a model of it")
        if converted.__class__ is not kind:
            raise Inexact(f"is a {kind.__name__}, and would be read back as something else")
        return converted


def without_classes(notes: Notes) -> Notes:
    """Return the notes without those that name classes, for a reader that declares its own types."""
    kept = {name: note for name, note in notes.items() if name not in ("class", "factory", "keys", "parts", "each")}
    kept["parts"] = {
        label: stripped for label, note in notes.get("parts", {}).items() if (stripped := without_classes(note))
    }
    kept["each"] = without_classes(notes["each"]) if "each" in notes else {}
    return {name: note for name, note in kept.items() if note != {}}


def _is_same_scalar(original: Any, read_back: Any) -> bool:
    kind = type(original)
    if kind is not type(read_back):
        return False
    if kind in _SIMPLE_TYPES:
        return bool(original == read_back)
    return kind is Decimal and str(original) == str(read_back)


def _has_same_scalars(original: Any, read_back: Any) -> bool:
    """Return whether both are the same model with only equal scalar fields. This is the fast path for most values."""
    if type(original) is not type(read_back) or BaseModel not in type(original).__mro__:
        return False
    if original.__pydantic_private__ or original.__pydantic_extra__ or read_back.__pydantic_extra__:
        return False
    before, after = vars(original), vars(read_back)
    return before.keys() == after.keys() and all(_is_same_scalar(value, after[name]) for name, value in before.items())


def _compare_fields_set(original: BaseModel, read_back: BaseModel) -> Notes:
    before, after = original.__pydantic_fields_set__, read_back.__pydantic_fields_set__
    return {name: sorted(fields) for name, fields in (("unset", after - before), ("set", before - after)) if fields}


def _is_asyncpg_uuid(original: Any, read_back: Any) -> bool:
    return isinstance(read_back, UUID) and type(original).__module__.startswith("asyncpg.")


def _is_in_jsonb_order(parts: list[Part]) -> bool:
    """Return whether a dict's keys are already in the order that `jsonb` keeps: by length, and then by bytes."""
    keys = [part.key.encode() for part in parts if isinstance(part.key, str)]
    return len(parts) < 2 or (len(keys) == len(parts) and keys == sorted(keys, key=lambda key: (len(key), key)))


def _compare_scalars(original: Any, read_back: Any) -> Notes:
    """Return the notes for a value that has no parts, or raise `Inexact`."""
    notes: Notes = {}
    if isinstance(original, datetime | time):
        if (zone := _zone_of(original)) != _zone_of(read_back) and zone:
            notes["zone"] = zone
        if original.fold:
            notes["fold"] = 1
        read_back = _apply_attributes(read_back, notes)
        original, read_back = ((moment.replace(tzinfo=None), moment.utcoffset()) for moment in (original, read_back))
    elif isinstance(original, float) and original == 0 and math.copysign(1, original) != math.copysign(1, read_back):
        notes["negative"] = True
    elif isinstance(original, Decimal):
        original, read_back = original.as_tuple(), read_back.as_tuple()
    elif _has_no_equality(original):
        original, read_back = vars(original), vars(read_back)
    elif isinstance(original, str | int | float) and getattr(original, "__dict__", None) != getattr(
        read_back, "__dict__", None
    ):
        raise Inexact("has attributes that would be lost")
    if original != read_back:
        raise Inexact("would be read back as something else")
    return notes


def _has_no_equality(value: Any) -> bool:
    kind: Any = type(value)
    return kind.__eq__ is object.__eq__ and not isinstance(value, Enum) and bool(getattr(value, "__dict__", None))


def _zone_of(moment: datetime | time) -> Json:
    """Return a time zone as a note: its IANA name, or else its offset in seconds and any name of its own."""
    zone = moment.tzinfo
    if zone is None or isinstance(zone, TzInfo):  # Pydantic reads every offset as a `TzInfo`, so it needs no note.
        return None
    if isinstance(zone, ZoneInfo) and zone.key:
        return zone.key
    if (offset := zone.utcoffset(None)) is None:
        raise Inexact(f"has a time zone of the class {zone.__class__.__name__}, and only a ZoneInfo can be stored")
    name = zone.tzname(None)
    if name and name != timezone(offset).tzname(None):
        return [offset.total_seconds(), name]
    return [offset.total_seconds()]


def _compare_attributes(original: Any, read_back: Any) -> Notes:
    """Return the notes on what a container or a model has besides its parts, or raise `Inexact`."""
    notes: Notes = {}
    if isinstance(original, BaseModel):
        if original.__pydantic_private__ != read_back.__pydantic_private__:
            raise Inexact("has private attributes, and would be read back as something else")
        notes = _compare_fields_set(original, read_back)
    elif isinstance(original, defaultdict) and original.default_factory is not read_back.default_factory:
        factory = original.default_factory
        notes["factory"] = qualified_name(factory) if isinstance(factory, type) else "builtins:None"
        if factory and not (factory.__module__ == "builtins" and isinstance(factory, type)):
            raise Inexact("is a defaultdict whose factory cannot be stored")
    elif isinstance(original, deque) and original.maxlen != read_back.maxlen:
        notes["maxlen"] = [original.maxlen]
    for name in getattr(original, "__dict__", {}).keys() - getattr(read_back, "__dict__", {}).keys():
        is_derived = name.startswith(("_sa_", "__")) or isinstance(getattr(type(original), name, None), cached_property)
        if not is_derived and vars(original)[name] not in (None, []):
            raise Inexact(f"has the attribute {name}, which is not one of its fields and would be lost")
    return {name: note for name, note in notes.items() if note}


def _apply_attributes(value: Any, notes: Notes) -> Any:
    """Apply the notes that concern the value itself, rather than its class or its parts."""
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
    with workflow.unsafe.sandbox_unrestricted():  # `ZoneInfo` reads a file.
        return ZoneInfo(note)
