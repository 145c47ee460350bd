"""The value that comes with an approval: its text as it was sent, its model's schema, and its validation."""

import json
from copy import deepcopy
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from pydantic import BaseModel, PydanticUserError, RootModel, ValidationError
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema, to_json

from stepwell.errors import InvalidValue, describe_validation_error
from stepwell.protocol.approvals import ValidAnswer
from stepwell.protocol.values import Json, Unstorable, as_text, check_size, digest, from_plain, to_plain
from stepwell.protocol.values.exact import adapter_for
from stepwell.protocol.values.validators import validator_forbidding_unknown_fields
from stepwell.text.escaping import printable

MAX_VALUE_BYTES = 16 * 1024
# Defaults make a validated value larger than the one that was sent.
_MAX_VALIDATED_BYTES = 4 * MAX_VALUE_BYTES


class AnyAnswer(RootModel[Any]):
    """The base of a model that takes any JSON."""


def parse_json(text: str | bytes) -> Json:
    """Parse JSON without rounding. A number that a float would round becomes a string, which a `Decimal` accepts."""

    def parse_fraction(digits: str) -> float | str:
        try:
            return float(digits) if Decimal(repr(float(digits))) == Decimal(digits) else digits
        except ArithmeticError:  # The exponent is beyond even a decimal.
            return digits

    try:
        return json.loads(text, parse_float=parse_fraction, strict=False)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def value_as_text(value: object) -> str | None:
    """Return the JSON text in which a value travels to its model, or `None` for no value. Raise `InvalidValue`."""
    if value is None:
        return None
    try:
        plain = to_plain(value, "The value")
        check_size(plain, "The value", MAX_VALUE_BYTES)
    except Unstorable as error:
        raise InvalidValue(error.message) from None
    return as_text(plain)


class _SchemaGenerator(GenerateJsonSchema):
    """Marks decimals, which otherwise look the same as a union of a float and a string."""

    def decimal_schema(self, schema: core_schema.DecimalSchema) -> JsonSchemaValue:
        return super().decimal_schema(schema) | {"format": "decimal"}


def schema_of(model: type[BaseModel]) -> dict[str, Any]:
    """Return the JSON Schema of an answer's model, or raise `TypeError` if it has none."""
    if not (isinstance(model, type) and issubclass(model, BaseModel)):
        raise TypeError(f"The answer of an approval must be a Pydantic model's class, and not {model!r}.")
    try:
        return model.model_json_schema(schema_generator=_SchemaGenerator)
    except PydanticUserError as error:
        raise TypeError(f"{model.__name__} cannot be the answer of an approval: {error.message}") from None


def validate_answer(model: type[BaseModel], text: str | None) -> ValidAnswer:
    """Validate a value with all of its model's checks, or raise `InvalidValue`. No value means the model's defaults."""
    adapter = adapter_for(model)
    try:
        # An unknown field is an error, or a misspelt `amount` would approve the default amount.
        validator = validator_forbidding_unknown_fields(adapter)
        # In a workflow's sandbox, a factory such as `uuid4` returns a proxy. A copy has the value itself.
        answer = deepcopy(validator.validate_json(text or _no_value(model), by_alias=True, by_name=True))
        plain = to_plain(answer, "It", adapter)
        check_size(plain, "It", _MAX_VALIDATED_BYTES)
        if from_plain(plain, adapter) != answer:
            raise Unstorable("It", f"{model.__name__} hides or changes a field when it is written as JSON")
        full, chosen = (digest(_comparable(answer, plain, only_chosen=flag)) for flag in (False, True))
    except ValidationError as error:
        raise invalid_value(describe_validation_error(error)) from None
    except Exception as error:  # A validator may raise anything, and what a person types must not stop the workflow.
        raise invalid_value(getattr(error, "message", None) or f"{type(error).__name__}: {error}") from None
    return ValidAnswer(plain, full, chosen)


def _no_value(model: type[BaseModel]) -> str:
    root = model.model_fields["root"] if issubclass(model, RootModel) else None
    return "{}" if root is None or root.is_required() else to_json(root.get_default(call_default_factory=True)).decode()


def invalid_value(why: object) -> InvalidValue:
    """Return the error for a value that its model rejects."""
    return InvalidValue(printable(f"The value is not valid. {why}", limit=1000))


def read_answer(model: type[BaseModel], plain: Json) -> Any:
    """Return an approved value as its model, even if a validator would now reject it."""
    try:
        return from_plain(plain, adapter_for(model))
    except ValidationError as error:
        # A `TypeError` fails only the workflow task, so a deploy can mend it.
        raise TypeError(
            f"This version of {model.__name__} cannot read the approved value: {describe_validation_error(error)}"
        ) from None


def _comparable(value: Any, plain: Json, *, only_chosen: bool) -> Json:
    """Return a value's JSON with one spelling for each amount and each instant."""
    if type(value) in (int, Decimal):
        sign, digits, exponent = Decimal(value).as_tuple()
        if isinstance(exponent, int):
            significant = "".join(map(str, digits)).rstrip("0")
            return {"\0number": significant and [sign, significant, exponent + len(digits) - len(significant)]}
    if isinstance(value, datetime) and value.utcoffset() is not None:
        return {"\0instant": value.astimezone(UTC).isoformat()}
    if isinstance(value, BaseModel) and isinstance(plain, dict):
        generated = {name for name, field in type(value).model_fields.items() if field.default_factory}
        left_out = generated - value.model_fields_set - {"root"} if only_chosen else set()
        return {
            name: _comparable(vars(value).get(name), part, only_chosen=only_chosen)
            for name, part in plain.items()
            if name not in left_out
        }
    if isinstance(value, dict) and isinstance(plain, dict) and list(value) == list(plain):
        return {name: _comparable(value[name], part, only_chosen=only_chosen) for name, part in plain.items()}
    if isinstance(value, list | tuple) and isinstance(plain, list) and len(value) == len(plain):
        return [_comparable(*pair, only_chosen=only_chosen) for pair in zip(value, plain, strict=True)]
    return plain
