"""The workflow's copy of the state channels that it watches, from which queries are answered."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel

from stepwell.protocol.values import Json, read_state
from stepwell.protocol.watching import MAX_WATCHED_BYTES


@dataclass
class WatchedChannels:
    """The watched channels as of the latest commit that a receipt has reported. Its fields are stored in headers."""

    seq: int = 0
    channels: dict[str, Json] = field(default_factory=dict)
    oversized: list[str] = field(default_factory=list)

    def record(self, receipt: Mapping[str, Json]) -> None:
        """Take the values from a reply's receipt, unless a later commit has been reported already."""
        # A call that watches nothing, or a worker of an earlier version, sends no values.
        has_values = "channels" in receipt or "oversized" in receipt
        if has_values and receipt["seq"] >= self.seq:
            self.seq = receipt["seq"]
            self.channels = receipt.get("channels", {})
            self.oversized = receipt.get("oversized", [])

    def read(self, model: type[BaseModel], channel: str) -> Any:
        """Return a channel's value as the model's type, or the model's default if no value has been received."""
        if channel in self.oversized:
            raise ValueError(
                f"The channel {channel!r} is too large to watch: the limit is {MAX_WATCHED_BYTES:,} bytes of JSON. "
                "Watch a smaller channel, such as a count or a summary."
            )
        return getattr(read_state(model, self.channels), channel)


def check_channel_names(model: type[BaseModel] | None, watch: Iterable[str]) -> list[str]:
    """Return the names in `watch` in sorted order, or raise if the model lacks one of them."""
    if isinstance(watch, str):
        raise TypeError(f"watch takes a list of channels. Write watch=[{watch!r}].")
    names = sorted(set(watch))
    for name in names:
        if model is None:
            raise TypeError("A saga needs a model to watch channels. Write Saga(..., state=Model, watch=[...]).")
        if name not in model.model_fields:
            known = ", ".join(model.model_fields)
            raise ValueError(f"{model.__name__} has no channel {name!r} to watch. It has: {known}.")
    return names
