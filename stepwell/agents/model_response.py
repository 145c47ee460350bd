"""Make a model's response safe to store, and validate its tool calls."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic_ai.messages import ModelMessage, ModelResponse, ToolCallPart

from stepwell.agents.tools import Tool
from stepwell.agents.turns import ToolCall

MAX_CALLS_PER_TURN = 50
_CUT_OFF = "Not run, because your reply was cut off by the token limit. Make the call again, and keep it shorter."


def sanitize_response(response: ModelResponse, history: Sequence[ModelMessage], turn_number: int) -> None:
    """Replace the response's lone surrogates, and give each of its tool calls a unique id.

    Providers reject a conversation in which a call's id is empty or repeated.
    """
    used_ids = {part.tool_call_id for message in history for part in message.parts if isinstance(part, ToolCallPart)}
    for index, part in enumerate(response.parts):
        vars(part).update({name: _without_lone_surrogates(value) for name, value in vars(part).items()})
        if isinstance(part, ToolCallPart):
            if not part.tool_call_id or not part.tool_call_id.isprintable() or part.tool_call_id in used_ids:
                part.tool_call_id = f"call_{turn_number}_{index}"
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


def validate_tool_calls(response: ModelResponse, tools: Mapping[str, Tool], deps: object) -> list[ToolCall]:
    """Return the response's tool calls, each either ready to run or with an error for the model.

    The list is empty if pydantic-ai should handle the response, because it is an output or calls only unknown tools.
    """
    parts = response.tool_calls

    def rejected(part: ToolCallPart, reason: str) -> ToolCall:
        return ToolCall(id=part.tool_call_id, tool=part.tool_name, error=reason)

    # Even calls that parse are rejected: a provider may close the braces, or send `{}`, for truncated arguments.
    if response.finish_reason in ("length", "content_filter", "error"):
        return [rejected(part, _CUT_OFF) for part in parts]
    if not any(part.tool_name in tools for part in parts):
        return []

    calls: list[ToolCall] = []
    for part in parts:
        if part.tool_name not in tools:
            reason = f"Not run: it cannot be called together with others. Your tools: {', '.join(tools)}"
            calls.append(rejected(part, reason))
        elif len(calls) >= MAX_CALLS_PER_TURN:
            calls.append(rejected(part, f"Not run: make at most {MAX_CALLS_PER_TURN} calls at once."))
        else:
            tool = tools[part.tool_name]
            text = part.args if isinstance(part.args, str) else json.dumps(part.args or {})
            # Some providers send no text at all for a tool that has no parameters.
            if not text and not tool.arguments.model_fields:
                text = "{}"
            calls.append(tool.check(part.tool_call_id, text, deps))
    return calls
