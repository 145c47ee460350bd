"""A saga's state: channels, their reducers, and validation."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from stepwell.errors import StepwellError, problems
from stepwell.steps.changes import Update
from stepwell.steps.invoking import call_plainly, wait_for
from stepwell.values import Json, Unstorable, read_state
from stepwell.values.exact import adapter_for
from stepwell.values.state import NOTES, with_channels, with_state
from stepwell.values.validators import Checks, validator_for

Reducer = Callable[[Any, Any], Any]


def apply_updates(model: type[BaseModel] | None, stored: dict[str, Json], updates: Sequence[Update]) -> dict[str, Json]:
    """The new state, validated. Without a model, any channel may be written, and is overwritten."""
    stored = stored | {name: value for update in updates if update.is_own for name, value in update.channels.items()}
    updates = [update for update in updates if not update.is_own]
    if own := next((name for update in updates for name in update.channels if name.startswith("_")), None):
        raise StepwellError(f"the channel {own!r} cannot be written: a leading underscore marks Stepwell's own")
    if model is None:
        written = {name: value for update in updates for name, value in update.channels.items()}
        if not all(name.isprintable() for name in written):
            raise Unstorable("The saga's state", "the name of a channel is not printable")
        return with_channels(stored, written)

    reducers = _reducers(model)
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
            state = _validated(state, values, update.channels)
    except ValidationError as error:
        raise StepwellError(f"the state would not be a valid {model.__name__}: {problems(error)}") from None
    return with_state(stored, state)


def made_defaults(model: type[BaseModel], stored: Mapping[str, Json]) -> dict[str, Json]:
    """The channels that the saga has not yet and that a factory makes, which would differ at the next reading."""
    missing = [
        name
        for name, field in model.model_fields.items()
        if field.default_factory not in (None, list, dict, set) and name not in stored
    ]
    if not missing:
        return {}
    whole = with_state(stored, read_state(model, stored))
    return {name: whole[name] for name in (*missing, NOTES) if name in whole}


def _validated(before: BaseModel, values: dict[str, Any], updated: Collection[str]) -> BaseModel:
    """What was valid when it was written, and is no longer, does not stand in the way of other channels."""
    model = type(before)
    try:
        return model.model_validate(values, by_alias=False, by_name=True)
    except ValidationError as error:
        found = _faults(error)
        if any(place and place[0] in updated for place, _ in found):
            raise
        try:
            model.model_validate(dict(before), by_alias=False, by_name=True)
        except ValidationError as earlier:
            if found <= _faults(earlier):
                validator = validator_for(adapter_for(model), Checks.NONE)
                state: BaseModel = validator.validate_python(values, by_alias=False, by_name=True)
                return state
        raise


def _faults(error: ValidationError) -> set[tuple[tuple[int | str, ...], str]]:
    return {(one["loc"], one["msg"]) for one in error.errors()}


@cache
def _reducers(model: type[BaseModel]) -> dict[str, Reducer | None]:
    return {name: _reducer(field) for name, field in model.model_fields.items()}


def _reducer(field: FieldInfo) -> Reducer | None:
    """As in LangGraph, a callable in a field's `Annotated` is its reducer."""
    reduce: Any = next((item for item in reversed(field.metadata) if _is_reducer(item)), None)
    if reduce is None:
        return None
    kind: Any = field.annotation
    channel: TypeAdapter[Any] = TypeAdapter(kind)

    def merge(current: Any, update: Any) -> Any:
        # An update may come as JSON. One that is not of the channel's type is the reducer's business.
        with suppress(ValidationError):
            update = channel.validate_python(update, by_name=True)
        return wait_for(call_plainly(reduce, current, update))

    return merge


def _is_reducer(item: Any) -> bool:
    """Classes are markers, and what has a schema is Pydantic's own."""
    return callable(item) and not inspect.isclass(item) and not hasattr(item, "__get_pydantic_core_schema__")
