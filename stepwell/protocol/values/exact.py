"""Write a value so that its reader gets all that the writer could observe, or refuse it."""

from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, TypeAdapter, ValidationError
from temporalio import workflow

from stepwell.errors import problems
from stepwell.protocol.values.classes import qualified_name
from stepwell.protocol.values.notes import Annotator, Inexact, Notes, without_classes
from stepwell.protocol.values.parts import Part, parts_of, with_parts
from stepwell.protocol.values.plain import (
    ANYTHING,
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


class Written(NamedTuple):
    plain: Json
    notes: Notes | None = None


@lru_cache(maxsize=512)
def adapter_for(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def write_value(
    value: object, what: str, adapter: TypeAdapter[Any] = ANYTHING, *, was_checked: bool = True, is_state: bool = False
) -> Written:
    """Convert `value` to its declared type and write it. Raises `Unstorable` unless `from_plain` gives it back exactly.

    `was_checked` says that format 1 also refused such a value, if it was not read back equal.
    """
    typed = _converted(value, what, adapter)
    plain = to_plain(typed, what, adapter)
    try:
        read = _read(plain, adapter, None)
    except ValidationError as error:
        raise Unstorable(what, f"it could not be read back from its own JSON ({problems(error)})") from None

    def was_accepted() -> bool:
        return not (was_checked and workflow.in_workflow()) or bool(_read(plain, adapter, None) == typed)

    try:
        sent = _with_subtypes(value, typed)
        try:
            notes = _VALUES.compare(sent, read)
        except Inexact:
            if is_state:  # which is validated again at each update
                raise
            notes = _compare_unconverted(_VALUES, sent, plain, adapter)
    except Inexact as error:
        if was_accepted() and not _is_checked_exactly():
            return Written(plain)
        raise Unstorable(what, f"{error}. {_ADVICE}") from None
    if notes.keys() - {"unset", "set"}:  # which are short, and make no difference to `==`
        if not was_accepted() and not _is_checked_exactly():
            raise Unstorable(what, f"it would be read back as something else. {_ADVICE}")
        check_size([plain, notes], what)
    return Written(plain, notes or None)


def from_plain(plain: Json, adapter: TypeAdapter[Any], notes: Notes | None = None) -> Any:
    """A value that was valid when it was written. A validator that rejects or changes it now is overruled."""
    value = _read(plain, adapter, notes)
    if has_own_validators(adapter) and not _is_as_written(value, plain, adapter):
        # Unless that is no better, as when a validator is there to read an earlier version's fields.
        with suppress(ValidationError):
            unconverted = _validate(plain, adapter, Checks.UNCONVERTED, for_event=False)
            value = unconverted if _is_as_written(unconverted, plain, adapter) else value
    try:
        return _VALUES.apply(value, notes)
    except Inexact as error:
        raise TypeError(f"a stored value cannot be read: {error}") from None


def write_event(event: BaseModel, what: str) -> Written:
    """By alias and with its computed fields, since others than Stepwell read it."""
    adapter = adapter_for(type(event))
    plain = to_plain(event, what, by_alias=True, round_trip=False)
    stored = as_in_jsonb(plain)
    try:
        try:
            notes = _EVENTS.compare(event, _validate(stored, adapter, Checks.ALL, for_event=True))
        except Exception:  # a validator may raise anything, as when it lacks its context
            notes = _compare_unconverted(_EVENTS, event, stored, adapter)
    except Inexact as error:
        if not _is_checked_exactly():
            return Written(plain)
        raise Unstorable(what, f"{error}. {_ADVICE}") from None
    if notes and (without_classes(notes) != notes or "unconverted" in notes):
        notes["model"] = qualified_name(type(event))
    return Written(plain, notes or None)


def read_event(model: type[Model], data: Json, notes: Notes | None = None, *, was_read: bool = False) -> Model:
    """Fields that the model does not know are ignored, even if it forbids them, since producers add them.

    `was_read` says that it has passed the model's validators before, so that they cannot reject it now.
    """
    adapter, notes = adapter_for(model), notes or {}
    # Another service has a model of its own, whose types decide.
    is_senders = notes.get("model") == qualified_name(model)
    if was_read or (is_senders and "unconverted" in notes):
        event = _read(data, adapter, notes if is_senders else None, for_event=True)
    else:
        event = _validate(data, adapter, Checks.ALL, for_event=True)
    found: Model = (_EVENTS if is_senders else _OTHERS_EVENTS).apply(event, notes)
    return found


def was_valid_at_first(what: Json) -> bool:
    """For a value that a workflow's own validators reject: whether this is a replay of a run in which they did not.

    A run that finds it invalid leaves a marker in its history, so that its replay does too.
    """
    moment = workflow.info().get_current_history_length()
    return not workflow.patched(f"stepwell-invalid-{moment}-{digest(what)[-8:]}")


def _is_checked_exactly() -> bool:
    """False in the replay of a workflow that ran under format 1, which must accept and refuse what it did then."""
    return not workflow.in_workflow() or workflow.patched("stepwell-exact-values")


def _converted(value: object, what: str, adapter: TypeAdapter[Any]) -> Any:
    try:
        return adapter.validate_python(value, by_name=True)
    except ValidationError as error:
        with suppress(ValidationError):
            if workflow.in_workflow():
                typed = validator_for(adapter, Checks.TIMELESS).validate_python(value, by_name=True)
                if was_valid_at_first(to_plain(typed, what, adapter)):
                    return typed
        raise Unstorable(what, f"it does not match its declared type ({problems(error)})") from None


def _with_subtypes(given: Any, typed: Any, depth: int = 0) -> Any:
    """`typed`, but with what was of the declared type already left as it was: Pydantic would make an enum a `str`."""
    if given is typed or depth > MAX_DEPTH or not isinstance(given, type(typed)):
        return typed
    before, after = parts_of(given), parts_of(typed)
    if before is None or after is None:
        return given if type(given) is not type(typed) and given == typed else typed
    if isinstance(given, dict):
        by_key = {part.key: part for part in after}
        if len(after) < len(before):
            raise Inexact("has keys that its declared type has not, which would be lost")
        if by_key.keys() == given.keys():  # a TypedDict puts them in its own order
            after = [by_key[key] for key in given]
    if len(before) != len(after) or not isinstance(given, dict | list | tuple | set | frozenset):
        return typed
    return _merged(given, before, after, depth)


def _merged(given: Any, before: list[Part], after: list[Part], depth: int) -> Any:
    merge = partial(_with_subtypes, depth=depth + 1)
    pairs = zip(before, after, strict=True)
    return with_parts(given, [Part(b.label, merge(a.key, b.key), merge(a.value, b.value)) for a, b in pairs])


def _compare_unconverted(annotator: Annotator, sent: Any, plain: Json, adapter: TypeAdapter[Any]) -> Notes:
    try:
        read = _validate(plain, adapter, Checks.UNCONVERTED, for_event=annotator.for_event)
    except ValidationError as error:
        raise Inexact(f"could not be read back ({problems(error)})") from None
    return annotator.compare(sent, read) | {"unconverted": True}


def _read(plain: Json, adapter: TypeAdapter[Any], notes: Notes | None, *, for_event: bool = False) -> Any:
    for checks in () if notes and "unconverted" in notes else (Checks.ALL, Checks.NONE):
        with suppress(Exception):  # a validator may raise anything
            return _validate(plain, adapter, checks, for_event=for_event)
    return _validate(plain, adapter, Checks.UNCONVERTED, for_event=for_event)


def _is_as_written(value: Any, plain: Json, adapter: TypeAdapter[Any]) -> bool:
    with suppress(Exception):  # a serializer may raise anything for a value that was not converted
        return contains(
            adapter.dump_python(value, mode="json", by_alias=False, round_trip=True, warnings="error"), plain
        )
    return False


def _validate(plain: Json, adapter: TypeAdapter[Any], checks: Checks, *, for_event: bool) -> Any:
    # By way of JSON text, so that strict models take a Decimal or a date from its string.
    validator = validator_for(adapter, checks, for_event=for_event)
    return validator.validate_json(as_bytes(plain), by_alias=for_event, by_name=True)


def as_in_jsonb(plain: Json) -> Json:
    """With its numbers as Postgres gives them back: no exponent, and no minus zero."""
    if type(plain) is dict:
        return {key: as_in_jsonb(part) for key, part in plain.items()}
    if type(plain) is list:
        return [as_in_jsonb(part) for part in plain]
    if type(plain) is float:
        return int(Decimal(repr(plain))) if abs(plain) >= 1e16 else plain + 0.0
    return plain


def _read_as(kind: type, plain: Json, *, for_event: bool = False) -> Any:
    return _read(plain, adapter_for(kind), None, for_event=for_event)


_VALUES = Annotator(_read_as)
_EVENTS = Annotator(partial(_read_as, for_event=True), for_event=True)
_OTHERS_EVENTS = Annotator(_read_as, for_event=True, with_classes=False)
