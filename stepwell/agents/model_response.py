"""Make a model's response safe to store, and find a tool call's place in it."""

import json
import warnings
from collections.abc import Sequence
from itertools import count
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.messages import ModelMessage, ModelMessagesTypeAdapter, ModelResponse, ToolCallPart, ToolReturnPart

from stepwell.protocol.values import Json

CUT_OFF = "Not run, because your reply was cut off by the token limit. Make the call again, and keep it shorter."


def sanitize_response(response: ModelResponse, history: Sequence[ModelMessage], turn_number: int) -> None:
    """Replace the response's lone surrogates, and give each of its tool calls a unique id.

    Providers reject a conversation in which a call's id is empty or repeated.
    """
    used_ids = {part.tool_call_id for message in history for part in message.parts if isinstance(part, ToolCallPart)}
    for index, part in enumerate(response.parts):
        vars(part).update({name: _without_lone_surrogates(value) for name, value in vars(part).items()})
        if isinstance(part, ToolCallPart):
            if not part.tool_call_id or not part.tool_call_id.isprintable() or part.tool_call_id in used_ids:
                spare_ids = (f"call_{number}_{index}" for number in count(turn_number))
                part.tool_call_id = next(one for one in spare_ids if one not in used_ids)
            used_ids.add(part.tool_call_id)


def _without_lone_surrogates(value: Any) -> Any:
    """Replace lone surrogates, which JSON cannot hold when it is stored or sent as UTF-8."""
    if isinstance(value, dict):
        return {_without_lone_surrogates(name): _without_lone_surrogates(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_without_lone_surrogates(item) for item in value]
    if type(value) is str:
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return value


def serialize_messages(messages: Sequence[ModelMessage]) -> list[Json]:
    """Return messages as JSON data."""
    with warnings.catch_warnings(action="ignore"):
        return list(json.loads(ModelMessagesTypeAdapter.dump_json(list(messages), by_alias=True)))


def is_cut_off(response: ModelResponse | None) -> bool:
    """Return whether a reply's calls must not run, even if they parse. A provider may close the braces itself."""
    return response is not None and response.finish_reason in ("length", "content_filter", "error")


def last_response(context: RunContext[Any]) -> ModelResponse | None:
    """Return the reply whose tools are being called."""
    return next((message for message in reversed(context.messages) if isinstance(message, ModelResponse)), None)


def call_in(context: RunContext[Any]) -> ToolCallPart | None:
    """Return the model's call that a tool's context is for. There is none for a call that another tool makes."""
    response = last_response(context)
    return (
        next((call for call in response.tool_calls if call.tool_call_id == context.tool_call_id), None)
        if response
        else None
    )


def place_of(context: RunContext[Any], turn: int, part: ToolCallPart | ToolReturnPart | None = None) -> str:
    """Return a call's turn and its index in the reply, such as `3.0`. Unlike the model's id for it, that is stable."""
    response, wanted = last_response(context), part.tool_call_id if part else context.tool_call_id
    ids = [call.tool_call_id for call in response.tool_calls] if response else []
    return f"{turn}.{ids.index(wanted) if wanted in ids else 'reply'}"
