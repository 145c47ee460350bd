"""Which of a saga's channels a receipt brings back to the workflow that watches them."""

from collections.abc import Iterable, Mapping

from stepwell.protocol.values.plain import Json, as_text
from stepwell.protocol.values.state import NOTES_CHANNEL

# A watched value is copied into the workflow's history with every reply.
MAX_WATCHED_BYTES = 4_000


def select_channels(state: Mapping[str, Json], watch: Iterable[str]) -> tuple[dict[str, Json], list[str]]:
    """Return the watched part of a stored state with its notes, and the names that were left out as too large."""
    channels: dict[str, Json] = {}
    oversized: list[str] = []
    for name in watch:
        if name not in state:
            continue
        if len(as_text(state[name]).encode()) > MAX_WATCHED_BYTES:
            oversized.append(name)
        else:
            channels[name] = state[name]
    if notes := {name: note for name, note in state.get(NOTES_CHANNEL, {}).items() if name in channels}:
        channels[NOTES_CHANNEL] = notes
    return channels, oversized
