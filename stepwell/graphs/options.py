"""Check what a run is started with, in the workflow, before anything commits."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from stepwell.errors import StepwellError
from stepwell.protocol.values import to_plain
from stepwell.text.escaping import printable

MAX_THREAD_ID_LENGTH = 255
_CONFIG_TYPES = {
    "configurable": dict,
    "metadata": dict,
    "tags": list,
    "recursion_limit": int,
    "max_concurrency": int,
    "run_name": str,
}
# With any of these, LangGraph would begin somewhere else than at the thread's latest state.
_RESERVED = ("checkpoint_id", "checkpoint_ns", "checkpoint_map", "run_id")


def invalid(problem: str) -> StepwellError:
    """Return the error that fails a workflow for what it gave a graph."""
    return StepwellError(problem, type="InvalidInput")


def check_config(config: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return LangGraph's config for a run as JSON data."""
    checked = {name: value for name, value in (config or {}).items() if value is not None}
    for name, value in checked.items():
        if name not in _CONFIG_TYPES:
            takes = ", ".join(["thread_id", "context", *_CONFIG_TYPES])
            raise invalid(f'A graph has no option "{printable(str(name), 50)}". It takes {takes}.')
        if type(value) is not _CONFIG_TYPES[name] or (type(value) is int and value < 1):
            kind = {dict: "an object", list: "a list", int: "a whole number above zero", str: "a string"}
            raise invalid(f'The option "{name}" must be {kind[_CONFIG_TYPES[name]]}.')
    for name in map(str, [*checked.get("configurable", ()), *checked.get("metadata", ())]):
        if name in _RESERVED or name.startswith("__"):
            raise invalid(
                f'A durable graph cannot be given "{printable(name, 50)}". It goes on from the latest state of its '
                "thread. To go back, call update_state on an earlier checkpoint first."
            )
    plain: dict[str, Any] = to_plain(checked, "The graph's config")
    return plain


def choose_thread_id(given: object, config: Mapping[str, Any], saga_id: str) -> str | None:
    """Return the thread's id, which may also be where LangGraph has it, or `None` if the caller gave none."""
    ids = [one for one in (given, config.get("configurable", {}).get("thread_id")) if one is not None]
    if not ids:
        return None
    thread_id = str(ids[0])
    is_text = isinstance(ids[0], str | UUID) or type(ids[0]) is int
    if not (is_text and thread_id) or thread_id != printable(thread_id, MAX_THREAD_ID_LENGTH):
        raise invalid(f"A thread_id must be 1 to {MAX_THREAD_ID_LENGTH} printable characters.")
    if thread_id != str(ids[-1]):
        raise invalid("The run was given two different thread ids. Give only one.")
    if thread_id == saga_id:
        raise invalid(thread_is_a_sagas(thread_id))
    return thread_id


def thread_is_a_sagas(thread_id: str) -> str:
    """Say that a thread has a saga's own checkpoints."""
    return f"The thread {thread_id} has the checkpoints of the workflow with that id. Give the graph another thread_id."
