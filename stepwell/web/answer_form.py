"""The form for an approval's answer: its controls, and the value that a filled-in form stands for."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import quote

from stepwell.ops.answer_fields import AnswerField, Schema, fields_of, single_field
from stepwell.ops.answer_shapes import shapes_of, takes_text
from stepwell.protocol.answers import invalid_value, parse_json
from stepwell.protocol.values import Json, as_text

WHOLE_VALUE = "value"
"""The name of the control that holds the whole value as JSON, when there is none for each field."""
_SINGLE_VALUE = "single"
"""The name of the control for an answer that is one text, number or choice."""

_OMITTED = object()
# A slip in JSON must not be approved as text. The text "False" would even count as true.
_MEANT_AS_JSON = re.compile(r"""[\[{"].*|true|false|null|none""", re.DOTALL | re.IGNORECASE)
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_BOUND_WORDS = {"gt": "more than", "ge": "at least", "lt": "less than", "le": "at most"}
_KIND_HINTS = {"datetime": "such as 2030-01-31T14:00:00Z", "json": "as JSON", "integer": "a whole number"}


@dataclass(frozen=True)
class Control:
    """One control of the form, with what it holds."""

    name: str
    widget: Literal["line", "text", "json", "date", "checkbox", "select"]
    label: str
    text: str
    description: str = ""
    hint: str = ""
    options: dict[str, str] = field(default_factory=dict)
    """The label of each option, by its value."""
    shapes: list[str] = field(default_factory=list)
    """An outline of each form that its JSON may take."""


def controls_for(schema: Schema, typed: Mapping[str, str] | None = None, sent: str | None = None) -> list[Control]:
    """Return the form's controls. They hold what was `typed`, or else the value that was `sent`, or the defaults."""
    fields = fields_of(schema)
    if fields is None:
        return [_whole_value_control(schema, typed or {}, sent)]
    earlier = json.loads(sent or "{}")
    values = earlier if isinstance(earlier, dict) else {}
    controls = []
    for one in fields:
        name = _control_name(one)
        text = typed[name] if typed and name in typed else _as_text(one, values.get(one.name, one.default))
        controls.append(Control(name, _widget(one), one.label, text, one.description, _hint(one), _options(one)))
    return controls


def _whole_value_control(schema: Schema, typed: Mapping[str, str], sent: str | None) -> Control:
    if one := single_field(schema):
        text = typed.get(_SINGLE_VALUE, _as_text(one, json.loads(sent) if sent else one.default))
        return Control(_SINGLE_VALUE, _widget(one), "Value", text, one.description, _hint(one), _options(one))
    hint = "as plain text or JSON" if takes_text(schema) else "as JSON"
    if "default" in schema:
        hint += f"; empty means {as_text(schema['default'])}"
    return Control(WHOLE_VALUE, "json", "Value", typed.get(WHOLE_VALUE, sent or ""), "", hint, shapes=shapes_of(schema))


def value_in(form: Mapping[str, str], schema: Schema | None) -> Json:
    """Return the value that a posted form stands for. Text that does not fit its field is left for the model to name.

    Raises:
        InvalidValue: A box that takes JSON holds something else, or the form is not the schema's.
    """
    fields = fields_of(schema) if schema else None
    if fields is None or WHOLE_VALUE in form:
        return _whole_value_in(form, schema)
    # A form from before a deploy may have a field that the model has lost. What was typed there must not be dropped.
    known = set(map(_control_name, fields))
    if any(name.startswith(f"{WHOLE_VALUE}.") and name not in known for name in form):
        raise invalid_value("The form has changed. Check it, and approve again.")
    if fields and not known & set(form):
        raise invalid_value("The form had no fields for it. Fill these in, and approve again.")
    values = {one.name: _read(one, form.get(_control_name(one))) for one in fields}
    given = {name: value for name, value in values.items() if value is not _OMITTED}
    return None if not given and schema and schema.get("default") else given


def _whole_value_in(form: Mapping[str, str], schema: Schema | None) -> Json:
    if _SINGLE_VALUE in form:
        if not (one := schema and single_field(schema)):
            raise invalid_value("The form has changed. Check it, and approve again.")
        value = _read(one, form[_SINGLE_VALUE])
        if value is _OMITTED and not one.has_default:
            raise invalid_value("value: Fill this in")
        return None if value is _OMITTED else value
    text = form.get(WHOLE_VALUE, "").strip()
    if not text:
        return None
    if schema is not None and takes_text(schema) and not _MEANT_AS_JSON.fullmatch(text):
        return parse_json(text) if _NUMBER.fullmatch(text) else re.sub(r"\r\n?", "\n", text)
    return _parse(text, "value")


def _read(one: AnswerField, typed: str | None) -> object:
    if typed is None:
        return _OMITTED
    text = _normalized(one, typed)
    # A default is not input. Sent back as if it were, it would go through the field's validators.
    if one.has_default and text == _normalized(one, _as_text(one, one.default)):
        return _OMITTED
    if not text:
        # A field that showed its default was cleared on purpose, and must not get that default back.
        if one.is_nullable and (one.is_required or one.has_default) and one.default != "":
            return None
        return "" if one.has_default else _OMITTED
    if one.kind in ("json", "choice", "boolean"):
        return _parse(text, one.name)
    return parse_json(text) if one.kind in ("integer", "number") and _NUMBER.fullmatch(text) else text


def _normalized(one: AnswerField, text: str) -> str:
    return re.sub(r"\r\n?", "\n", text) if one.kind == "text" else text.strip()


def _parse(text: str, name: str) -> Json:
    try:
        return parse_json(text)
    except ValueError as error:
        raise invalid_value(f"{name}: This must be JSON ({error})") from None


def _control_name(one: AnswerField) -> str:
    return f"{WHOLE_VALUE}.{quote(one.name)}"


def _widget(one: AnswerField) -> Literal["line", "text", "json", "date", "checkbox", "select"]:
    match one.kind:
        case "boolean":
            # A checkbox cannot be left without a value.
            return "checkbox" if not one.is_nullable and (one.is_required or one.has_default) else "select"
        case "choice":
            return "select"
        case "text" | "json" | "date":
            return one.kind
    # A browser sends an empty `type=number` for what it cannot read, so numbers are plain text.
    return "line"


def _options(one: AnswerField) -> dict[str, str]:
    if one.kind == "boolean":
        options = {"true": "Yes", "false": "No"}
    else:
        options = {
            json.dumps(choice): choice if isinstance(choice, str) else json.dumps(choice) for choice in one.choices
        }
    return options if one.has_default and not one.is_nullable else {"": ""} | options


def _as_text(one: AnswerField, value: Json) -> str:
    if value is None:
        return "null" if one.kind == "json" and one.has_default and not one.is_nullable else ""
    if one.kind == "json":
        return json.dumps(value, ensure_ascii=False)
    return value if isinstance(value, str) and one.kind != "choice" else json.dumps(value)


def _hint(one: AnswerField) -> str:
    hints = [
        f"{words} {one.bounds[name]:,}".removesuffix(".0") for name, words in _BOUND_WORDS.items() if name in one.bounds
    ]
    if one.kind in _KIND_HINTS:
        hints.insert(0, _KIND_HINTS[one.kind])
    if one.is_nullable or not (one.is_required or one.has_default):
        hints.insert(0, "optional")
    return ", ".join(hints)
