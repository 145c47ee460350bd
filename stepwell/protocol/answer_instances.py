"""Turn the model instances in an approval's value into the input from which their models make them again.

An instance holds what its validators returned, and the workflow validates whatever it is sent. Having it skip the
validators would let a value past the model's limits, so an instance that no input is known for is refused.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any

from pydantic import BaseModel, PydanticUserError

from stepwell.protocol.answers import invalid_value
from stepwell.protocol.values import Json, as_text, to_plain
from stepwell.protocol.values.exact import adapter_for
from stepwell.protocol.values.plain import MAX_DEPTH


def as_input(value: Any, depth: int = 0) -> Any:
    """Return a value with JSON data in place of its model instances, at any depth, or raise `InvalidValue`."""
    if isinstance(value, BaseModel) or hasattr(type(value), "__pydantic_validator__"):
        return _input_for(value)
    if depth > MAX_DEPTH:
        return value  # It is refused when it is written.
    if isinstance(value, Mapping):
        return {name: as_input(part, depth + 1) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_input(part, depth + 1) for part in value]
    if is_dataclass(value) and not isinstance(value, type):
        kind: type = type(value)
        with suppress(PydanticUserError):
            adapter_for(kind)
            return _input_for(value)
    return value


def _input_for(instance: Any) -> Json:
    kind: type = type(instance)
    adapter = adapter_for(kind)
    # A default has not been through the validators, so it may have to be left out.
    for exclude_unset in (False, True):
        for by_alias in (False, True):
            with suppress(Exception):  # A validator may raise anything.
                plain = to_plain(instance, "The value", adapter, by_alias=by_alias, exclude_unset=exclude_unset)
                if adapter.validate_json(as_text(plain), by_alias=True, by_name=True) == instance:
                    return plain
    name = kind.__name__
    raise invalid_value(
        f"This {name} would not arrive as it is, because its model changes, hides or rejects a field on the way "
        f"through JSON. Send a dict of what you would pass to {name}(...)."
    )
