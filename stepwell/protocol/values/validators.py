"""Variants of a type's Pydantic validator, for reading back a value that was valid when it was written."""

from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import TypeAdapter
from pydantic_core import SchemaValidator

Schema = dict[str, Any]

_CONSTRAINTS = (
    "gt", "ge", "lt", "le", "multiple_of", "min_length", "max_length", "pattern", "max_digits", "decimal_places",
)  # fmt: skip
_FUNCTIONS = ("function-before", "function-after", "function-wrap")
_FIELDS = ("model-field", "dataclass-field", "typed-dict-field")
# These hold users' data, or play no part in validation.
_NOT_SCHEMAS = ("default", "expected", "members", "metadata", "serialization", "config", "function")


class Checks(Enum):
    """Which of a type's checks apply. Types are converted under all of them."""

    ALL = auto()
    TIMELESS = auto()
    """Only those that cannot depend on the time: the constraints of fields, and none of the user's validators."""
    NONE = auto()
    """Validators still convert, and cannot reject."""
    UNCONVERTED = auto()
    """The user's validators do not run at all, for one that would change a value a second time."""


_BUILT: WeakKeyDictionary[TypeAdapter[Any], dict[tuple[Checks, bool], SchemaValidator]] = WeakKeyDictionary()
_HAS_OWN: WeakKeyDictionary[TypeAdapter[Any], bool] = WeakKeyDictionary()


def validator_for(adapter: TypeAdapter[Any], checks: Checks, *, for_event: bool = False) -> Any:
    """With `for_event`, it reads fields under the names that they are published by, and allows unknown ones."""
    if checks is Checks.ALL and not for_event:
        return adapter.validator
    built = _BUILT.setdefault(adapter, {})
    if (checks, for_event) not in built:
        adapter.rebuild()  # for a model with forward references, which has no schema until it is first used
        schema = _rewritten(adapter.core_schema, lambda one: _relaxed(_as_event(one) if for_event else one, checks))
        # A model would otherwise bring its own validator, and ignore the rewritten schema.
        built[checks, for_event] = SchemaValidator(schema, _use_prebuilt=False)
    return built[checks, for_event]


@lru_cache(maxsize=256)
def validator_keeping(adapter: TypeAdapter[Any], model: type, names: frozenset[str], checks: Checks) -> Any:
    """For a model, some of whose fields are to be taken just as they are."""

    def rewrite(schema: Schema) -> Schema:
        inner = schema
        while schema.get("cls") is model and "fields" not in inner:
            inner = inner["schema"]
        for name in names if inner is not schema else ():
            inner["fields"][name]["schema"] = {"type": "any"}
        return _relaxed(schema, checks)

    adapter.rebuild()
    return SchemaValidator(_rewritten(adapter.core_schema, rewrite), _use_prebuilt=False)


def has_own_validators(adapter: TypeAdapter[Any]) -> bool:
    """Whether any of the user's code runs when it reads."""
    if adapter not in _HAS_OWN:
        found: list[bool] = []

        def look(schema: Schema) -> Schema:
            found.append(bool(schema.get("post_init")) or (schema["type"] in _FUNCTIONS and not _is_pydantics(schema)))
            return schema

        adapter.rebuild()
        _rewritten(adapter.core_schema, look)
        _HAS_OWN[adapter] = any(found)
    return _HAS_OWN[adapter]


def _is_pydantics(schema: Schema) -> bool:
    function = schema["function"]["function"]
    return str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0] == "pydantic"


def _rewritten(part: Any, rewrite: Callable[[Schema], Schema]) -> Any:
    if isinstance(part, list | tuple):
        return type(part)(_rewritten(item, rewrite) for item in part)
    if not isinstance(part, dict):
        return part
    if not isinstance(part.get("type"), str):  # fields by name, or a union's choices by tag
        return {name: _rewritten(item, rewrite) for name, item in part.items()}
    return rewrite({name: item if name in _NOT_SCHEMAS else _rewritten(item, rewrite) for name, item in part.items()})


def _as_event(schema: Schema) -> Schema:
    if schema["type"] == "json":  # which is published as data, and not as text
        return {"type": "union", "mode": "left_to_right", "choices": [schema, schema.get("schema", {"type": "any"})]}
    if schema.get("extra_behavior") == "forbid":
        schema["extra_behavior"] = "ignore"
    if schema.get("config", {}).get("extra_fields_behavior") == "forbid":
        schema["config"] = schema["config"] | {"extra_fields_behavior": "ignore"}
    fields = schema.get("fields", ())
    for name, field in fields.items() if isinstance(fields, dict) else _by_name(fields):
        published, accepted = field.get("serialization_alias", name), field.get("validation_alias", name)
        if accepted != published:
            paths: Any = [[accepted]] if isinstance(accepted, str) else accepted
            field["validation_alias"] = [[published], *(paths if isinstance(paths[0], list) else [paths])]
    return schema


def _by_name(fields: Any) -> list[tuple[str, Schema]]:
    return [(field["name"], field) for field in fields if isinstance(field, dict) and field["type"] in _FIELDS]


def _relaxed(schema: Schema, checks: Checks) -> Schema:
    if checks is Checks.ALL:
        return schema
    for name in ("now_op", *(() if checks is Checks.TIMELESS else _CONSTRAINTS)):
        schema.pop(name, None)
    if checks is Checks.UNCONVERTED and schema["type"] == "dataclass":
        schema["post_init"] = False
    if checks is Checks.UNCONVERTED and schema["type"] == "model":
        schema["custom_init"] = False
    if schema["type"] not in _FUNCTIONS:
        return schema

    function, is_pydantics = schema["function"]["function"], _is_pydantics(schema)
    if is_pydantics and checks is Checks.TIMELESS:
        return schema
    is_skipped = checks is Checks.UNCONVERTED and not is_pydantics
    is_wrap = schema["type"] == "function-wrap"

    def validate(value: Any, *others: Any) -> Any:
        if not is_skipped:
            try:
                return function(value, *others)
            except Exception:
                pass
        return others[0](value) if is_wrap else value

    return schema | {"function": schema["function"] | {"function": validate}}
