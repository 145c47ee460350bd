"""Find the values that a task wrote to `UntrackedValue` channels, which LangGraph shows to no saver."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

from langgraph.checkpoint.base import Checkpoint, CheckpointMetadata
from langgraph.checkpoint.serde.types import TASKS
from langgraph.types import Command, Send
from pydantic import BaseModel

MAX_PARTS = 1000


def updates_in(output: object) -> dict[str, Any]:
    """Return the fields that a node's return value sets."""
    if isinstance(output, Command):
        update = output.update
        is_pairs = isinstance(update, list | tuple) and all(type(one) is tuple and len(one) == 2 for one in update)
        return updates_in(dict(update or ()) if is_pairs else update)
    if isinstance(output, Mapping):
        return {name: value for name, value in output.items() if isinstance(name, str)}
    if isinstance(output, list | tuple):
        return {name: value for one in output for name, value in updates_in(one).items()}
    if isinstance(output, BaseModel):
        return {name: value for name, value in output if value is not None or name in output.model_fields_set}
    if is_dataclass(output):
        return {field.name: getattr(output, field.name) for field in fields(output)}
    return {}


def are_hidden(names: Collection[str], output_filter: Callable[[Any], Any] | None) -> bool:
    """Return whether a node's `TracePolicy` changes these fields in the output that callbacks are shown."""
    sample = dict.fromkeys(names, 1)
    try:
        return output_filter is not None and output_filter(dict(sample)) != sample
    except Exception:
        return True


def dropped_from_sends(sends: Sequence[Send], writes: Sequence[tuple[str, Any]]) -> set[str]:
    """Return the fields that LangGraph has taken out of a task's `Send`s before saving them."""

    def fields_of(some: Sequence[Send]) -> set[tuple[str, str]]:
        return {(send.node, name) for send in some if isinstance(send.arg, dict) for name in send.arg}

    saved = [value for channel, value in writes if channel == TASKS and isinstance(value, Send)]
    nodes = {send.node for send in saved}
    return {str(name) for node, name in fields_of(sends) - fields_of(saved) if node in nodes}


def left_out_of(checkpoint: Checkpoint, metadata: CheckpointMetadata) -> set[str]:
    """Return the channels that a superstep has written and that its checkpoint cannot restore."""
    replayed = metadata.get("counters_since_delta_snapshot") or {}
    return set(checkpoint.get("updated_channels") or ()) - checkpoint["channel_values"].keys() - replayed.keys()


def may_be_stored(value: object) -> bool:
    """Return whether a value holds only a few numbers. Text or an object may be untracked because it is a secret."""
    parts: list[Any] = [value]
    for part in parts:
        if type(part) is list:
            parts += part
        elif type(part) is dict and all(type(key) is str for key in part):
            parts += part.values()
        elif not (part is None or type(part) in (bool, float, Decimal) or (type(part) is int and abs(part) < 2**63)):
            return False
        if len(parts) > MAX_PARTS:
            return False
    return True
