"""Apply updates to a saga's state: its channels, their reducers, and validation."""

import inspect
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, cast

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from stepwell.definitions.changes import Update
from stepwell.errors import StepwellError, describe_validation_error
from stepwell.execution.invoking import call_user_function, wait_for
from stepwell.protocol.values import Json, Unstorable, read_state
from stepwell.protocol.values.exact import adapter_for
from stepwell.protocol.values.state import with_channels, with_state
from stepwell.protocol.values.validators import Checks, validator_skipping_fields

Reducer = Callable[[Any, Any], Any]
_Problem = tuple[tuple[int | str, ...], str]


def apply_updates(model: type[BaseModel] | None, stored: dict[str, Json], updates: Sequence[Update]) -> dict[str, Json]:
    """Return the new state, validated. Without a model, any channel may be written, and is overwritten."""
    stored = stored | {
        name: value for update in updates if update.is_internal for name, value in update.channels.items()
    }
    updates = [update for update in updates if not update.is_internal]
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
            for name in update.channels:
                if update.reduces and reducers[name] and vars(state)[name] != values[name]:
                    _require_mergeable(state, name)
    except ValidationError as error:
        raise StepwellError(
            f"the state would not be a valid {model.__name__}: {describe_validation_error(error)}"
        ) from None
    return with_state(stored, state)


def _validated(before: BaseModel, values: dict[str, Any], updated: Collection[str]) -> BaseModel:
    """Validate all channels together, since one may depend on another, and keep those that were not updated.

    Those were validated before. Doing it again may reject one, as when its date has passed, or convert it twice.
    """
    model, found = type(before), set[_Problem]()
    try:
        state: BaseModel = adapter_for(model).validate_python(values, by_alias=False, by_name=True)
        if all(vars(state).get(name, value) == value for name, value in values.items() if name not in updated):
            return state
    except ValidationError as error:
        found = _problems_in(error)
        if any(location and location[0] in updated for location, _ in found) or not found <= _revalidated(before)[1]:
            raise
    others = values.keys() - updated
    kept = frozenset(others if found else others & _revalidated(before)[0])
    validator = validator_skipping_fields(adapter_for(model), model, kept, Checks.NONE if found else Checks.ALL)
    return cast(BaseModel, validator.validate_python(values, by_alias=False, by_name=True))


def _require_mergeable(state: BaseModel, name: str) -> None:
    """Raise if a reducer's channel would change at each merge, since the merged value is validated whole."""
    changed, found = _revalidated(state, only=name)
    if name in changed or any(location[:1] == (name,) for location, _ in found):
        raise Unstorable(
            f"The channel {name}", "it has a reducer, and a type that would convert its value at each merge"
        )


def _revalidated(state: BaseModel, only: str | None = None) -> tuple[set[str], set[_Problem]]:
    """Return the channels that validating the state again would change, and the problems that it would find."""
    model = type(state)
    others = frozenset(model.model_fields.keys() - {only} if only else ())
    try:
        validator = validator_skipping_fields(adapter_for(model), model, others, Checks.ALL)
        again = validator.validate_python(dict(state), by_alias=False, by_name=True)
    except ValidationError as error:
        return set(), _problems_in(error)
    return {name for name, value in state if vars(again).get(name, value) != value}, set()


def _problems_in(error: ValidationError) -> set[_Problem]:
    return {(problem["loc"], problem["msg"]) for problem in error.errors()}


@cache
def _reducers(model: type[BaseModel]) -> dict[str, Reducer | None]:
    return {name: _reducer(field) for name, field in model.model_fields.items()}


def _reducer(field: FieldInfo) -> Reducer | None:
    """Return the field's reducer, which as in LangGraph is a callable in its `Annotated`."""
    reduce: Any = next((item for item in reversed(field.metadata) if _is_reducer(item)), None)
    if reduce is None:
        return None
    kind: Any = field.annotation
    channel: TypeAdapter[Any] = TypeAdapter(kind)

    def merge(current: Any, update: Any) -> Any:
        # An update may come as JSON. One that is not of the channel's type is the reducer's business.
        with suppress(ValidationError):
            update = channel.validate_python(update, by_name=True)
        return wait_for(call_user_function(reduce, current, update))

    return merge


def _is_reducer(item: Any) -> bool:
    """Return whether an annotation is a reducer. A class is a marker, and what has a schema is Pydantic's own."""
    return callable(item) and not inspect.isclass(item) and not hasattr(item, "__get_pydantic_core_schema__")
