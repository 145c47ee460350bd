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
_FUNCTION_SCHEMAS = ("function-before", "function-after", "function-wrap")
_FIELD_SCHEMAS = ("model-field", "dataclass-field", "typed-dict-field")
# These keys of a schema are not rewritten, because they hold users' data or play no part in validation.
_NOT_SCHEMAS = ("default", "expected", "members", "metadata", "serialization", "config", "function")


class Checks(Enum):
    """Which of a type's checks apply. Types are converted under all of them."""

    ALL = auto()
    """Every constraint and validator applies."""
    TIMELESS = auto()
    """Only checks that cannot depend on the time apply: field constraints, but none of the user's validators."""
    NONE = auto()
    """Validators still convert values, but nothing can reject them."""
    UNCONVERTED = auto()
    """The user's validators do not run at all. This is for a validator that would change a value a second time."""


_VALIDATOR_CACHE: WeakKeyDictionary[TypeAdapter[Any], dict[tuple[Checks, bool], SchemaValidator]] = WeakKeyDictionary()
_HAS_USER_VALIDATORS_CACHE: WeakKeyDictionary[TypeAdapter[Any], bool] = WeakKeyDictionary()


def validator_for(adapter: TypeAdapter[Any], checks: Checks, *, for_event: bool = False) -> Any:
    """Return a cached validator that applies only these checks.

    With `for_event`, the validator reads fields by the names that they are published under, and ignores unknown fields.
    """
    if checks is Checks.ALL and not for_event:
        return adapter.validator
    cache = _VALIDATOR_CACHE.setdefault(adapter, {})
    if (checks, for_event) not in cache:
        adapter.rebuild()  # A model with forward references has no schema until it is first used.
        schema = _rewrite_schema(
            adapter.core_schema, lambda node: _relax_checks(_adapt_for_events(node) if for_event else node, checks)
        )
        # A model would otherwise bring its own validator, and ignore the rewritten schema.
        cache[checks, for_event] = SchemaValidator(schema, _use_prebuilt=False)
    return cache[checks, for_event]


@lru_cache(maxsize=256)
def validator_skipping_fields(adapter: TypeAdapter[Any], model: type, names: frozenset[str], checks: Checks) -> Any:
    """Return a validator for `model` that accepts the fields in `names` as they are, without validating them."""

    def rewrite(schema: Schema) -> Schema:
        if schema.get("cls") is model and "fields" not in schema:
            inner = schema["schema"]
            while "fields" not in inner:
                inner = inner["schema"]
            for name in names:
                inner["fields"][name]["schema"] = {"type": "any"}
        return _relax_checks(schema, checks)

    adapter.rebuild()
    return SchemaValidator(_rewrite_schema(adapter.core_schema, rewrite), _use_prebuilt=False)


def has_own_validators(adapter: TypeAdapter[Any]) -> bool:
    """Return whether validating this type runs any of the user's code."""
    if adapter not in _HAS_USER_VALIDATORS_CACHE:
        found = False

        def visit(schema: Schema) -> Schema:
            nonlocal found
            if schema.get("post_init") or (schema["type"] in _FUNCTION_SCHEMAS and not _is_builtin_validator(schema)):
                found = True
            return schema

        adapter.rebuild()
        _rewrite_schema(adapter.core_schema, visit)
        _HAS_USER_VALIDATORS_CACHE[adapter] = found
    return _HAS_USER_VALIDATORS_CACHE[adapter]


def validator_forbidding_unknown_fields(adapter: TypeAdapter[Any]) -> SchemaValidator:
    """Return a validator that rejects unknown fields at any depth, except in a model that asks to keep them."""

    def rewrite(schema: Schema) -> Schema:
        config = schema.get("config", {})
        if schema["type"] == "model" and config.get("extra_fields_behavior") != "allow":
            schema["config"] = config | {"extra_fields_behavior": "forbid"}
        if schema["type"] in ("typed-dict", "dataclass-args") and schema.get("extra_behavior") != "allow":
            schema["extra_behavior"] = "forbid"
        return schema

    adapter.rebuild()
    return SchemaValidator(_rewrite_schema(adapter.core_schema, rewrite), _use_prebuilt=False)


def converts_input(adapter: TypeAdapter[Any]) -> bool:
    """Return whether aliases or the user's code may let this type accept input that its JSON Schema rules out."""
    found = False

    def visit(schema: Schema) -> Schema:
        nonlocal found
        if schema["type"] in ("function-before", "function-wrap", "function-plain"):
            # A workflow's sandbox puts a function of its own before each date, which only removes its proxy.
            found |= not str(getattr(schema["function"]["function"], "__module__", "")).startswith("temporalio.")
        found |= any(schema.get(name) for name in ("validation_alias", "custom_init", "missing"))
        found |= any(name.startswith(("str_", "coerce_", "alias_")) for name in schema.get("config", {}))
        return schema

    adapter.rebuild()
    _rewrite_schema(adapter.core_schema, visit)
    return found


def _is_builtin_validator(schema: Schema) -> bool:
    function = schema["function"]["function"]
    return str(getattr(getattr(function, "func", function), "__module__", "")).partition(".")[0] == "pydantic"


def _rewrite_schema(part: Any, rewrite: Callable[[Schema], Schema]) -> Any:
    """Copy a core schema, applying `rewrite` to each nested schema from the innermost outwards."""
    if isinstance(part, list | tuple):
        return type(part)(_rewrite_schema(item, rewrite) for item in part)
    if not isinstance(part, dict):
        return part
    if not isinstance(part.get("type"), str):  # This dict holds fields by name, or a union's choices by tag.
        return {name: _rewrite_schema(item, rewrite) for name, item in part.items()}
    return rewrite(
        {name: item if name in _NOT_SCHEMAS else _rewrite_schema(item, rewrite) for name, item in part.items()}
    )


def _adapt_for_events(schema: Schema) -> Schema:
    """Make one schema accept an event as it is published: with serialization aliases and unknown fields."""
    if schema["type"] == "json":  # A `Json` field is published as data rather than as text.
        return {"type": "union", "mode": "left_to_right", "choices": [schema, schema.get("schema", {"type": "any"})]}
    if schema.get("extra_behavior") == "forbid":
        schema["extra_behavior"] = "ignore"
    if schema.get("config", {}).get("extra_fields_behavior") == "forbid":
        schema["config"] = schema["config"] | {"extra_fields_behavior": "ignore"}
    fields = schema.get("fields", ())
    for name, field in fields.items() if isinstance(fields, dict) else _named_fields(fields):
        published, accepted = field.get("serialization_alias", name), field.get("validation_alias", name)
        if accepted != published:
            paths: Any = [[accepted]] if isinstance(accepted, str) else accepted
            field["validation_alias"] = [[published], *(paths if isinstance(paths[0], list) else [paths])]
    return schema


def _named_fields(fields: Any) -> list[tuple[str, Schema]]:
    return [(field["name"], field) for field in fields if isinstance(field, dict) and field["type"] in _FIELD_SCHEMAS]


def _relax_checks(schema: Schema, checks: Checks) -> Schema:
    """Remove from one schema the checks that `checks` leaves out."""
    if checks is Checks.ALL:
        return schema
    schema.pop("now_op", None)
    if checks is not Checks.TIMELESS:
        for name in _CONSTRAINTS:
            schema.pop(name, None)
    if checks is Checks.UNCONVERTED and schema["type"] == "dataclass":
        schema["post_init"] = False
    if checks is Checks.UNCONVERTED and schema["type"] == "model":
        schema["custom_init"] = False
    if schema["type"] not in _FUNCTION_SCHEMAS:
        return schema

    function, is_builtin = schema["function"]["function"], _is_builtin_validator(schema)
    if is_builtin and checks is Checks.TIMELESS:
        return schema
    is_skipped = checks is Checks.UNCONVERTED and not is_builtin
    is_wrap = schema["type"] == "function-wrap"

    def validate(value: Any, *others: Any) -> Any:
        if not is_skipped:
            try:
                return function(value, *others)
            except Exception:
                pass
        # A wrap validator's first extra argument is the handler that runs the inner validation.
        return others[0](value) if is_wrap else value

    return schema | {"function": schema["function"] | {"function": validate}}
