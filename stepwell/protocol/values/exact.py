"""Serialize a value so that it is read back exactly as it was written, or else reject it.

Each value is dumped to JSON, read back and compared with the original. The differences become its notes.
"Format 1" is the storage format from before notes existed. Workflows that ran under it must still replay.
"""

from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError
from temporalio import workflow

from stepwell.errors import describe_validation_error
from stepwell.protocol.values.classes import qualified_name
from stepwell.protocol.values.notes import Annotator, Inexact, Notes, without_classes
from stepwell.protocol.values.parts import Part, parts_of, with_parts
from stepwell.protocol.values.plain import (
    ANY_ADAPTER,
    MAX_DEPTH,
    Json,
    Unstorable,
    as_bytes,
    check_size,
    contains,
    digest,
    to_plain,
)
from stepwell.protocol.values.validators import Checks, has_own_validators, validator_for

Model = TypeVar("Model", bound=BaseModel)

_ADVICE = "Declare its exact type, and hide no field"


class Serialized(NamedTuple):
    """A serialized value: its plain JSON, and notes on whatever the JSON leaves out."""

    plain: Json
    notes: Notes | None = None


@lru_cache(maxsize=512)
def adapter_for(kind: type) -> TypeAdapter[Any]:
    """Return a cached Pydantic type adapter for a class."""
    return TypeAdapter(kind)


def write_value(
    value: object,
    what: str,
    adapter: TypeAdapter[Any] = ANY_ADAPTER,
    *,
    was_checked: bool = True,
    is_state: bool = False,
) -> Serialized:
    """Convert a value to its declared type and serialize it.

    Args:
        value: The value to serialize.
        what: What error messages call the value, such as "The result of step charge".
        adapter: The adapter of the declared type.
        was_checked: Whether format 1 also rejected such a value when it did not read back equal.
        is_state: Whether the value is a saga's state. State is validated again at each update, so it is rejected
            if its validators change it a second time.

    Raises:
        Unstorable: If `from_plain` would not return the value exactly.
    """
    typed = _to_declared_type(value, what, adapter)
    plain = to_plain(typed, what, adapter)
    try:
        read_back = _read_leniently(plain, adapter, None)
    except ValidationError as error:
        raise Unstorable(
            what, f"it could not be read back from its own JSON ({describe_validation_error(error)})"
        ) from None

    def format_1_accepts() -> bool:
        return not (was_checked and workflow.in_workflow()) or bool(_read_leniently(plain, adapter, None) == typed)

    try:
        original = _restore_subtypes(value, typed)
        try:
            notes = _VALUE_ANNOTATOR.compare(original, read_back)
        except Inexact:
            if is_state:
                raise
            notes = _compare_unconverted(_VALUE_ANNOTATOR, original, plain, adapter)
    except Inexact as error:
        if format_1_accepts() and not _exact_values_apply():
            return Serialized(plain)
        raise Unstorable(what, f"{error}. {_ADVICE}") from None
    # The notes `unset` and `set` need neither check, because they are short and do not affect `==`.
    if notes.keys() - {"unset", "set"}:
        if not format_1_accepts() and not _exact_values_apply():
            raise Unstorable(what, f"it would be read back as something else. {_ADVICE}")
        check_size([plain, notes], what)
    return Serialized(plain, notes or None)


def from_plain(plain: Json, adapter: TypeAdapter[Any], notes: Notes | None = None) -> Any:
    """Deserialize a value that was valid when it was written, even if a validator would now reject or change it."""
    value = _read_leniently(plain, adapter, notes)
    if has_own_validators(adapter) and not _dumps_to(value, plain, adapter):
        # Skip the validators only if that restores the stored value. They may be there to migrate old fields.
        with suppress(ValidationError):
            unconverted = _validate(plain, adapter, Checks.UNCONVERTED, for_event=False)
            value = unconverted if _dumps_to(unconverted, plain, adapter) else value
    try:
        return _VALUE_ANNOTATOR.apply(value, notes)
    except Inexact as error:
        raise TypeError(f"a stored value cannot be read: {error}") from None


def write_event(event: BaseModel, what: str) -> Serialized:
    """Serialize an event or raise `Unstorable`. Other systems read events, so aliases and computed fields are used."""
    adapter = adapter_for(type(event))
    plain = to_plain(event, what, by_alias=True, round_trip=False)
    stored = as_in_jsonb(plain)
    try:
        try:
            notes = _EVENT_ANNOTATOR.compare(event, _validate(stored, adapter, Checks.ALL, for_event=True))
        except Exception:  # A validator may raise anything, for example when it lacks its context.
            notes = _compare_unconverted(_EVENT_ANNOTATOR, event, stored, adapter)
    except Inexact as error:
        if not _exact_values_apply():
            return Serialized(plain)
        raise Unstorable(what, f"{error}. {_ADVICE}") from None
    if notes and (without_classes(notes) != notes or "unconverted" in notes):
        notes["model"] = qualified_name(type(event))
    return Serialized(plain, notes or None)


def read_event(model: type[Model], data: Json, notes: Notes | None = None, *, was_read: bool = False) -> Model:
    """Deserialize an event. Unknown fields are ignored even if the model forbids them, because producers add fields.

    `was_read` means that the event has passed the model's validators before, so they may not reject it now.
    """
    adapter, notes = adapter_for(model), notes or {}
    # Another service has its own model for the event. Its types then apply, rather than the classes in the notes.
    has_senders_model = notes.get("model") == qualified_name(model)
    if was_read or (has_senders_model and "unconverted" in notes):
        event = _read_leniently(data, adapter, notes if has_senders_model else None, for_event=True)
    else:
        event = _validate(data, adapter, Checks.ALL, for_event=True)
    annotator = _EVENT_ANNOTATOR if has_senders_model else _FOREIGN_EVENT_ANNOTATOR
    restored: Model = annotator.apply(event, notes)
    return restored


def was_valid_in_original_run(value: Json) -> bool:
    """Return whether a value that validators now reject was accepted by the run that is being replayed.

    Call this only in workflow code. A run that finds the value invalid leaves a patch marker in its history, so that
    its replay finds the value invalid too.
    """
    history_length = workflow.info().get_current_history_length()
    return not workflow.patched(f"stepwell-invalid-{history_length}-{digest(value)[-8:]}")


def _exact_values_apply() -> bool:
    """Return false when replaying a workflow of format 1, which must accept and reject the values that it did then."""
    return not workflow.in_workflow() or workflow.patched("stepwell-exact-values")


def _to_declared_type(value: object, what: str, adapter: TypeAdapter[Any]) -> Any:
    """Validate a value as its declared type. In a replay, accept one that has expired since the original run."""
    try:
        return adapter.validate_python(value, by_name=True)
    except ValidationError as error:
        with suppress(ValidationError):
            if workflow.in_workflow():
                typed = validator_for(adapter, Checks.TIMELESS).validate_python(value, by_name=True)
                if was_valid_in_original_run(to_plain(typed, what, adapter)):
                    return typed
        raise Unstorable(what, f"it does not match its declared type ({describe_validation_error(error)})") from None


def _restore_subtypes(given: Any, typed: Any, depth: int = 0) -> Any:
    """Return `typed` with the subtypes in `given` put back. Pydantic turns an enum declared as `str` into a `str`."""
    if given is typed or depth > MAX_DEPTH or not isinstance(given, type(typed)):
        return typed
    before, after = parts_of(given), parts_of(typed)
    if before is None or after is None:
        return given if type(given) is not type(typed) and given == typed else typed
    if isinstance(given, dict):
        by_key = {part.key: part for part in after}
        if len(after) < len(before):
            raise Inexact("has keys that its declared type has not, which would be lost")
        if by_key.keys() == given.keys():  # A TypedDict reorders its keys.
            after = [by_key[key] for key in given]
    if len(before) != len(after) or not isinstance(given, dict | list | tuple | set | frozenset):
        return typed
    return _restore_subtypes_of_parts(given, before, after, depth)


def _restore_subtypes_of_parts(given: Any, before: list[Part], after: list[Part], depth: int) -> Any:
    restore = partial(_restore_subtypes, depth=depth + 1)
    pairs = zip(before, after, strict=True)
    return with_parts(
        given, [Part(new.label, restore(old.key, new.key), restore(old.value, new.value)) for old, new in pairs]
    )


def _compare_unconverted(annotator: Annotator, original: Any, plain: Json, adapter: TypeAdapter[Any]) -> Notes:
    """Return the notes for a value that reads back exactly only if the user's validators are skipped."""
    try:
        read_back = _validate(plain, adapter, Checks.UNCONVERTED, for_event=annotator.for_event)
    except ValidationError as error:
        raise Inexact(f"could not be read back ({describe_validation_error(error)})") from None
    return annotator.compare(original, read_back) | {"unconverted": True}


def _read_leniently(plain: Json, adapter: TypeAdapter[Any], notes: Notes | None, *, for_event: bool = False) -> Any:
    """Validate stored JSON, with fewer checks after each failure."""
    if not (notes and "unconverted" in notes):
        for checks in (Checks.ALL, Checks.NONE):
            with suppress(Exception):  # A validator may raise anything.
                return _validate(plain, adapter, checks, for_event=for_event)
    return _validate(plain, adapter, Checks.UNCONVERTED, for_event=for_event)


def _dumps_to(value: Any, plain: Json, adapter: TypeAdapter[Any]) -> bool:
    """Return whether serializing `value` reproduces everything in `plain`."""
    with suppress(Exception):  # A serializer may raise anything for a value that was not converted.
        return contains(
            adapter.dump_python(value, mode="json", by_alias=False, round_trip=True, warnings="error"), plain
        )
    return False


def _validate(plain: Json, adapter: TypeAdapter[Any], checks: Checks, *, for_event: bool) -> Any:
    # Validate JSON text rather than Python data, so that strict models accept a Decimal or a date as a string.
    validator = validator_for(adapter, checks, for_event=for_event)
    return validator.validate_json(as_bytes(plain), by_alias=for_event, by_name=True)


def as_in_jsonb(plain: Json) -> Json:
    """Return JSON data with its numbers as a `jsonb` column returns them: with no exponent and no negative zero."""
    if type(plain) is dict:
        return {key: as_in_jsonb(part) for key, part in plain.items()}
    if type(plain) is list:
        return [as_in_jsonb(part) for part in plain]
    if type(plain) is float:
        return int(Decimal(repr(plain))) if abs(plain) >= 1e16 else plain + 0.0
    return plain


def _read_as(kind: type, plain: Json, *, for_event: bool = False) -> Any:
    return _read_leniently(plain, adapter_for(kind), None, for_event=for_event)


_VALUE_ANNOTATOR = Annotator(_read_as)
_EVENT_ANNOTATOR = Annotator(partial(_read_as, for_event=True), for_event=True)
_FOREIGN_EVENT_ANNOTATOR = Annotator(_read_as, for_event=True, with_classes=False)
