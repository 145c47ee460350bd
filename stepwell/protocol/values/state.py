"""A saga's channels, read as a model and written from one."""

from collections.abc import Mapping
from typing import TypeVar

from pydantic import BaseModel

from stepwell.protocol.values.exact import Written, adapter_for, from_plain, write_value
from stepwell.protocol.values.notes import without_classes
from stepwell.protocol.values.plain import Json, as_text, check_size, digest

State = TypeVar("State", bound=BaseModel)

NOTES = "_notes"
"""The channel of notes on the others. Each has a digest of its value, which a worker of format 1 may have changed."""

_WHAT = "The saga's state"


def read_state(model: type[State], channels: Mapping[str, Json]) -> State:
    """Channels that the model does not know are left out, since another version may have written them."""
    known = _known(model, channels)
    notes = {
        name: note for name, (of, note) in channels.get(NOTES, {}).items() if name in known and of == _mark(known[name])
    }
    state: State = from_plain(known, adapter_for(model), {"parts": notes} if notes else None)
    return state


def validate_state(model: type[State], channels: Mapping[str, Json]) -> State:
    """As `read_state`, for channels that have not been validated yet."""
    state: State = adapter_for(model).validate_json(as_text(_known(model, channels)), by_alias=False, by_name=True)
    return state


def with_state(stored: Mapping[str, Json], state: BaseModel) -> dict[str, Json]:
    """The stored channels, with all of the model's written over them."""
    plain, notes = write_value(state, _WHAT, adapter_for(type(state)), is_state=True)
    by_channel = (notes or {}).get("parts", {})
    channels = {name: Written(value, by_channel.get(name)) for name, value in plain.items()}
    # A field that its model leaves out, as with `exclude_if`, is at its default, and must not keep an earlier value.
    for name in (stored.keys() & type(state).model_fields.keys()) - plain.keys():
        channels[name] = write_value(getattr(state, name), _WHAT)
    return _with(stored, channels)


def with_channels(stored: Mapping[str, Json], channels: Mapping[str, object]) -> dict[str, Json]:
    """For a saga that has no model. Whoever reads a channel says what type it has."""
    plain, notes = write_value(dict(channels), _WHAT)
    by_channel = without_classes(notes or {})
    return _with(
        stored,
        {
            name: Written(value, by_channel.get("parts", {}).get(name, by_channel.get("each")))
            for name, value in plain.items()
        },
    )


def _with(stored: Mapping[str, Json], channels: Mapping[str, Written]) -> dict[str, Json]:
    notes = {name: note for name, note in stored.get(NOTES, {}).items() if name not in channels}
    notes |= {name: [_mark(one.plain), one.notes] for name, one in channels.items() if one.notes}
    state = {**stored, **{name: one.plain for name, one in channels.items()}}
    state |= {NOTES: notes} if notes or NOTES in stored else {}
    check_size(state, _WHAT)
    return state


def _known(model: type[BaseModel], channels: Mapping[str, Json]) -> dict[str, Json]:
    return {name: value for name, value in channels.items() if name in model.model_fields}


def _mark(plain: Json) -> str:
    return digest(plain)[-12:]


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
