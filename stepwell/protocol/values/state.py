"""Convert between a saga's stored channels and its state model."""

from collections.abc import Mapping
from typing import TypeVar

from pydantic import BaseModel

from stepwell.protocol.values.exact import Serialized, adapter_for, from_plain, write_value
from stepwell.protocol.values.notes import without_classes
from stepwell.protocol.values.plain import Json, as_text, check_size, digest

State = TypeVar("State", bound=BaseModel)

NOTES_CHANNEL = "_notes"
"""The channel that holds the notes of the other channels.

Each note is stored with a digest of its channel's value, because a worker of format 1 may change the value and leave
the note as it was.
"""

_STATE_LABEL = "The saga's state"


def read_state(model: type[State], channels: Mapping[str, Json]) -> State:
    """Deserialize stored channels as a model. Unknown channels are ignored, since another version may write them."""
    known = _known_channels(model, channels)
    notes = {
        name: note
        for name, (value_digest, note) in channels.get(NOTES_CHANNEL, {}).items()
        if name in known and value_digest == _short_digest(known[name])
    }
    state: State = from_plain(known, adapter_for(model), {"parts": notes} if notes else None)
    return state


def validate_state(model: type[State], channels: Mapping[str, Json]) -> State:
    """Deserialize channels that have not been validated yet. Unlike `read_state`, this lets validators reject them."""
    state: State = adapter_for(model).validate_json(
        as_text(_known_channels(model, channels)), by_alias=False, by_name=True
    )
    return state


def with_state(stored: Mapping[str, Json], state: BaseModel) -> dict[str, Json]:
    """Return the stored channels with every field of `state` written over them."""
    plain, notes = write_value(state, _STATE_LABEL, adapter_for(type(state)), is_state=True)
    by_channel = (notes or {}).get("parts", {})
    channels = {name: Serialized(value, by_channel.get(name)) for name, value in plain.items()}
    # A field that the model omits from its JSON, as with `exclude_if`, is at its default. Overwrite its earlier value.
    for name in (stored.keys() & type(state).model_fields.keys()) - plain.keys():
        channels[name] = write_value(getattr(state, name), _STATE_LABEL)
    return _write_channels(stored, channels)


def with_channels(stored: Mapping[str, Json], channels: Mapping[str, object]) -> dict[str, Json]:
    """Return the stored channels with `channels` written over them, for a saga that has no state model.

    No classes are recorded, because whoever reads a channel declares its type.
    """
    plain, notes = write_value(dict(channels), _STATE_LABEL)
    notes = without_classes(notes or {})
    by_channel, shared = notes.get("parts", {}), notes.get("each")
    written = {name: Serialized(value, by_channel.get(name, shared)) for name, value in plain.items()}
    return _write_channels(stored, written)


def _write_channels(stored: Mapping[str, Json], channels: Mapping[str, Serialized]) -> dict[str, Json]:
    notes = {name: note for name, note in stored.get(NOTES_CHANNEL, {}).items() if name not in channels}
    notes |= {
        name: [_short_digest(channel.plain), channel.notes] for name, channel in channels.items() if channel.notes
    }
    state = {**stored, **{name: channel.plain for name, channel in channels.items()}}
    if notes or NOTES_CHANNEL in stored:
        state[NOTES_CHANNEL] = notes
    check_size(state, _STATE_LABEL)
    return state


def _known_channels(model: type[BaseModel], channels: Mapping[str, Json]) -> dict[str, Json]:
    return {name: value for name, value in channels.items() if name in model.model_fields}


def _short_digest(plain: Json) -> str:
    return digest(plain)[-12:]


def generate_defaults(model: type[BaseModel], stored: Mapping[str, Json]) -> dict[str, Json]:
    """Call the default factories of the channels that are not stored yet, and return those channels.

    The caller stores them, because a factory could return a different value the next time that the state is read.
    """
    missing = [
        name
        for name, field in model.model_fields.items()
        if field.default_factory not in (None, list, dict, set) and name not in stored
    ]
    if not missing:
        return {}
    channels = with_state(stored, read_state(model, stored))
    return {name: channels[name] for name in (*missing, NOTES_CHANNEL) if name in channels}
