"""The fields of an approval's answer, as a process that lacks the model can tell them from its JSON Schema."""

from dataclasses import dataclass, field, replace
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, ValidationError, create_model

from stepwell.errors import describe_validation_error
from stepwell.protocol.answers import invalid_value
from stepwell.protocol.approvals import Terms
from stepwell.protocol.values import Json

Schema = dict[str, Any]
FieldKind = Literal["text", "integer", "number", "decimal", "boolean", "choice", "date", "datetime", "json"]

_KIND_BY_FORMAT: dict[str, FieldKind] = {"decimal": "decimal", "date": "date", "date-time": "datetime"}
_KIND_BY_TYPE: dict[str, FieldKind] = {"string": "text", "integer": "integer", "number": "number", "boolean": "boolean"}
_PYTHON_TYPES = {
    "integer": int, "number": float, "decimal": Decimal, "boolean": bool, "date": date, "datetime": datetime,
}  # fmt: skip
_BOUNDS = {"minimum": "ge", "exclusiveMinimum": "gt", "maximum": "le", "exclusiveMaximum": "lt"}


@dataclass(frozen=True)
class AnswerField:
    """One field of an answer. Its `kind` is `json` if it is none of the simple ones."""

    name: str
    kind: FieldKind
    label: str
    description: str = ""
    is_required: bool = False
    is_nullable: bool = False
    has_default: bool = False
    """Whether `default` is known. A field with a default factory is not required either."""
    default: Json = None
    choices: list[Json] = field(default_factory=list)
    bounds: dict[str, float] = field(default_factory=dict)
    """A number's limits, under Pydantic's names for them, such as `le`."""


def fields_of(schema: Schema) -> list[AnswerField] | None:
    """Return an answer's fields, or `None` if it is not an object with named fields."""
    model = resolve(schema, schema)
    properties = model.get("properties")
    if not isinstance(properties, dict) or (not properties and model.get("additionalProperties")):
        return None
    required = list_in(model, "required")
    return [_read_field(name, as_schema(part), schema, name in required) for name, part in properties.items()]


def single_field(schema: Schema) -> AnswerField | None:
    """Return the field that an answer is as a whole, or `None` if it is not of a simple kind."""
    one = _read_field("value", schema, schema, is_required=True)
    if one.kind == "json":
        return None
    # A whole value of `null` counts as no value, so only a default can be that.
    one = replace(one, is_nullable=one.has_default and one.default is None)
    # An interrupt's default is `true` whatever its schema says, and is then no answer to offer.
    fits = one.default is not True or one.kind == "boolean" or any(choice is True for choice in one.choices)
    return one if fits else replace(one, has_default=False, default=None)


def check_against_schema(terms: Terms, text: str | None) -> None:
    """Raise `InvalidValue` for a value that the model is sure to reject. Passing this does not make a value valid."""
    schema = terms.answer or {}
    fields = fields_of(schema)
    if fields is None or not terms.schema_is_binding:
        return
    # A field's own name may be one that Pydantic reserves, so it is used only as an alias.
    definitions: dict[str, Any] = {
        f"field_{index}": (_python_type(one), Field(... if one.is_required else None, validation_alias=one.name))
        for index, one in enumerate(fields)
    }
    config = ConfigDict(extra="ignore" if resolve(schema, schema).get("additionalProperties") else "forbid")
    try:
        create_model("Answer", __config__=config, **definitions).model_validate_json(text or "{}")
    except ValidationError as error:
        raise invalid_value(describe_validation_error(error)) from None


def _python_type(one: AnswerField) -> Any:
    kind: Any = _PYTHON_TYPES.get(one.kind, Any)
    if one.kind == "choice" and all(isinstance(choice, str) for choice in one.choices):
        kind = Literal[*one.choices]
    if one.kind in ("integer", "number", "decimal"):
        # The schema has a decimal's bounds as floats. One that is as long as a float can be may have been rounded.
        exact = {name: bound for name, bound in one.bounds.items() if len(str(bound)) < 15}
        limits: Any = {name: Decimal(str(bound)) for name, bound in exact.items()} if one.kind == "decimal" else exact
        if one.kind == "integer":
            limits = {name: int(bound) for name, bound in exact.items() if bound == int(bound)}
        kind = Annotated[kind, Field(**limits)]
    return kind | None if one.is_nullable else kind


def _read_field(name: str, declared: Schema, whole: Schema, is_required: bool) -> AnswerField:
    options = [as_schema(option) for option in list_in(declared, "anyOf")]
    options = options or [declared | {"type": one} for one in list_in(declared, "type")]
    not_null = [option for option in options if option.get("type") != "null"]
    is_nullable = len(not_null) < len(options)
    schema = declared
    if is_nullable and len(not_null) == 1:
        schema = not_null[0] | {key: part for key, part in declared.items() if key not in ("anyOf", "type")}
    schema = resolve(schema, whole)

    choices = choices_in(schema)
    is_nullable |= None in choices
    choices = [choice for choice in choices if choice is not None]
    kind = _KIND_BY_FORMAT.get(str(schema.get("format"))) or _KIND_BY_TYPE.get(str(schema.get("type")), "json")
    number = as_schema(schema["anyOf"][0]) if kind == "decimal" and list_in(schema, "anyOf") else schema
    return AnswerField(
        name,
        "choice" if choices else kind,
        label=str(declared.get("title") or name.replace("_", " ").title()),
        description=str(declared.get("description", "")),
        is_required=is_required,
        is_nullable=is_nullable,
        has_default="default" in declared,
        default=declared.get("default"),
        choices=choices,
        bounds={short: number[long] for long, short in _BOUNDS.items() if type(number.get(long)) in (int, float)},
    )


def resolve(schema: Schema, whole: Schema) -> Schema:
    """Replace a reference with the definition that it names."""
    section, _, name = str(schema.get("$ref")).removeprefix("#/").partition("/")
    return as_schema(as_schema(whole.get(section)).get(name)) | schema


def choices_in(schema: Schema) -> list[Json]:
    """Return the only values that a schema allows, if it lists them."""
    return [schema["const"]] if "const" in schema else list_in(schema, "enum")


def as_schema(part: Json) -> Schema:
    """Return a part of a schema as an object. An interrupt's schema may be written by hand, and so hold anything."""
    return part if isinstance(part, dict) else {}


def list_in(schema: Schema, keyword: str) -> list[Json]:
    """Return the list that a schema has under a keyword, or else an empty one."""
    part = schema.get(keyword)
    return part if isinstance(part, list) else []
