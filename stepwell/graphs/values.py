"""A graph's input and output on their way through Temporal, and its values as people are shown them."""

from collections.abc import Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from langgraph.constants import START
from langgraph.graph.state import CompiledStateGraph
from pydantic import TypeAdapter
from pydantic_core import from_json, to_json
from typing_extensions import get_type_hints, is_typeddict

from stepwell.graphs.inspection import AnyGraph
from stepwell.protocol.values import Json, as_text, from_plain, to_plain, write_value
from stepwell.protocol.values.plain import ANY_ADAPTER
from stepwell.text.escaping import printable

_JSON_TYPES = (Any, NoneType, bool, int, float, str, list, dict, object, Union, UnionType)


def pack(value: object, what: str, *, as_json: bool = False) -> Json:
    """Return a value as plain JSON, or else as JSON with the notes from which `unpack` restores its classes."""
    return to_plain(value, what, round_trip=False) if as_json else list(write_value(value, what))


def unpack(packed: Json) -> Any:
    """Return a value that was packed with its notes."""
    return from_plain(packed[0], ANY_ADAPTER, packed[1])


def for_people(value: object) -> Json:
    """Return any value as JSON data. What has no such form is shown as Python shows it."""
    try:
        return from_json(to_json(value, fallback=repr, inf_nan_mode="strings", bytes_mode="base64"))
    except Exception:
        return printable(repr(value))


def input_from_json(graph: AnyGraph, given: Json) -> Any:
    """Return input that came as JSON with the types that the graph declares, such as a `Decimal` or a model."""
    if not isinstance(graph, CompiledStateGraph):
        return _as_declared(given, getattr(graph.channels.get(START), "UpdateType", Any))
    # LangGraph itself builds a state that is a model.
    return _as_declared(given, graph.builder.input_schema, by_field=True)


def context_from_json(graph: AnyGraph, given: Json) -> Any:
    """Do the same for the runtime context."""
    return _as_declared(given, graph.context_schema or Any)


def _as_declared(value: Json, hint: Any, *, by_field: bool = False) -> Any:
    """Convert what JSON has no type for. Whatever does not fit is left as it is, since LangGraph checks no input."""
    if value is None:
        return None
    with suppress(Exception):
        if isinstance(value, dict) and (by_field or is_typeddict(hint) or hasattr(hint, "__required_keys__")):
            hints = get_type_hints(hint)
            return {name: _as_declared(part, hints.get(name, Any)) for name, part in value.items()}
        if isinstance(value, list) and get_origin(hint) is list:
            return [_as_declared(part, get_args(hint)[0]) for part in value]
        if not (by_field or _is_json_type(hint)):
            return TypeAdapter(hint).validate_json(as_text(value))
    return value


def _is_json_type(hint: Any) -> bool:
    """Return whether JSON input needs no conversion. Messages need none, since LangGraph reads its own short forms."""
    origin, parts = get_origin(hint) or hint, get_args(hint)
    if origin is Annotated:
        return _is_json_type(parts[0])
    if origin is Literal or getattr(origin, "__module__", "").startswith("langchain_core."):
        return True
    if isinstance(origin, type) and issubclass(origin, Mapping) and parts and parts[0] not in (str, Any):
        return False  # JSON's keys are all strings.
    is_container = origin in _JSON_TYPES or getattr(origin, "__module__", "") == "collections.abc"
    return is_container and all(map(_is_json_type, parts))
