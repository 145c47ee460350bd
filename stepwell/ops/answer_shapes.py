"""Tell a person what to send for an answer that no form has controls for, from its JSON Schema."""

from stepwell.ops.answer_fields import Schema, as_schema, choices_in, list_in, resolve
from stepwell.protocol.values import as_text
from stepwell.text.escaping import printable

# A schema may refer to itself, and each reference may multiply the outline.
_MAX_DEPTH = 4
_MAX_PARTS = 12
_MAX_LENGTH = 500
_ANNOTATIONS = {"default", "title", "description"}


def describe_answer(schema: Schema) -> list[str]:
    """Return lines that say which values an approval takes."""
    if schema.keys() <= _ANNOTATIONS:
        lines = ["It takes any JSON value."]
    else:
        lines = [f"It takes a value with this JSON Schema: {as_text(schema)}"]
    if shapes := shapes_of(schema):
        lines += ["That is one of:", *(f"  {shape}" for shape in shapes)]
    if "default" in schema:
        lines.append(f"An approval without a value gives {as_text(schema['default'])}.")
    return lines


def takes_text(schema: Schema) -> bool:
    """Return whether the value may be a string. Without a schema, a default that is an object shows that it may not."""
    if schema.keys() <= _ANNOTATIONS:
        return not isinstance(schema.get("default"), dict | list)
    options = _alternatives(schema, schema) or [schema]
    return any("string" in [option.get("type"), *list_in(option, "type")] for option in options)


def shapes_of(schema: Schema) -> list[str]:
    """Return an outline of each alternative of a union, such as `{"type": "reject", "message": <string>}`."""
    return [_outline(option, schema, _MAX_DEPTH) for option in _alternatives(schema, schema)[:_MAX_PARTS]]


def _alternatives(schema: Schema, whole: Schema) -> list[Schema]:
    schema = resolve(schema, whole)
    return [resolve(as_schema(option), whole) for option in list_in(schema, "oneOf") or list_in(schema, "anyOf")]


def _outline(schema: Schema, whole: Schema, depth: int) -> str:
    schema = resolve(schema, whole)
    if choices := choices_in(schema):
        outline = " | ".join(map(as_text, choices))
    elif not depth:
        outline = "…"
    elif options := _alternatives(schema, whole)[:_MAX_PARTS]:
        outline = " | ".join(_outline(option, whole, depth - 1) for option in options)
    elif properties := as_schema(schema.get("properties")):
        shown = list(properties.items())[:_MAX_PARTS]
        parts = [f"{as_text(name)}: {_outline(as_schema(part), whole, depth - 1)}" for name, part in shown]
        outline = "{" + ", ".join(parts if len(shown) == len(properties) else [*parts, "…"]) + "}"
    elif "items" in schema:
        outline = f"[{_outline(as_schema(schema['items']), whole, depth - 1)}]"
    else:
        outline = f"<{' | '.join(map(str, list_in(schema, 'type') or [schema.get('type', 'any')]))}>"
    return printable(outline, _MAX_LENGTH)
