"""A saga's state: channels, their reducers, and validation."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from stepwell.errors import StepwellError, problems
from stepwell.steps.changes import Update
from stepwell.values import Json, Unstorable, read_state, to_faithful_plain, to_plain

Reducer = Callable[[Any, Any], Any]

_WHAT = "The saga's state"


def apply_updates(model: type[BaseModel] | None, stored: dict[str, Json], updates: Sequence[Update]) -> dict[str, Json]:
    """The new state, validated. Without a model, any channel may be written, and is overwritten."""
    stored = stored | {name: value for update in updates if update.is_own for name, value in update.channels.items()}
    updates = [update for update in updates if not update.is_own]
    if own := next((name for update in updates for name in update.channels if name.startswith("_")), None):
        raise StepwellError(f"the channel {own!r} cannot be written: a leading underscore marks Stepwell's own")
    if model is None:
        merged = stored | {name: value for update in updates for name, value in update.channels.items()}
        if not all(name.isprintable() for name in merged):
            raise Unstorable(_WHAT, "the name of a channel is not printable")
        return dict(to_plain(merged, _WHAT))

    adapter, reducers = _channels(model)
    try:
        # A channel that this version does not know is kept for the version that wrote it.
        state = read_state(model, stored)
        for update in updates:
            values = dict(state)
            for name, value in update.channels.items():
                if name not in reducers:
                    raise StepwellError(f"{model.__name__} has no channel {name!r}. It has: {', '.join(reducers)}.")
                merge = reducers[name] if update.reduces else None
                values[name] = merge(values[name], value) if merge else value
            state = model.model_validate(values, by_alias=False, by_name=True)
    except ValidationError as error:
        raise StepwellError(f"the state would not be a valid {model.__name__}: {problems(error)}") from None
    return stored | dict(to_faithful_plain(state, _WHAT, adapter))


@cache
def _channels(model: type[BaseModel]) -> tuple[TypeAdapter[Any], dict[str, Reducer | None]]:
    return TypeAdapter(model), {name: _reducer(field) for name, field in model.model_fields.items()}


def _reducer(field: FieldInfo) -> Reducer | None:
    """As in LangGraph, a function in a field's `Annotated` is its reducer."""
    reduce: Any = next((item for item in reversed(field.metadata) if inspect.isroutine(item)), None)
    if reduce is None:
        return None
    kind: Any = field.annotation
    channel: TypeAdapter[Any] = TypeAdapter(kind)

    def merge(current: Any, update: Any) -> Any:
        # An update from a workflow comes as JSON. One that is not of the channel's type is the reducer's business.
        with suppress(ValidationError):
            update = channel.validate_python(update, by_name=True)
        return reduce(current, update)

    return merge
