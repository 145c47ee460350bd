"""Choose the part of a run's transcript that goes into one prompt: recent turns whole, and older ones compacted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pydantic_ai.messages import ModelMessage, ModelRequest, ModelResponse, ToolCallPart, ToolReturnPart, UserPromptPart

from stepwell.agents.turns import CHARACTERS_PER_TOKEN

MAX_COMPACTED_TURNS = 30
PREVIEW_CHARACTERS = 200

_Exchange = list[ModelMessage]
"""A reply of the model, and the requests that follow it."""


def fit_messages(messages: list[ModelMessage], run_id: str, tokens: int) -> list[ModelMessage]:
    """Return the messages with this run's turns held to about `tokens`. Of earlier runs, only results are cut."""
    starts = [index for index, one in enumerate(messages) if isinstance(one, ModelResponse) and one.run_id == run_id]
    characters_left = tokens * CHARACTERS_PER_TOKEN
    longest = max(PREVIEW_CHARACTERS, characters_left // 2)
    opening = [_with_short_results(message, longest) for message in (messages[: starts[0]] if starts else messages)]
    if not starts:
        return opening
    exchanges = [messages[start:end] for start, end in zip(starts, [*starts[1:], len(messages)], strict=True)]
    # The latest turn is always included, so its results share the budget between them.
    max_result_length = max(PREVIEW_CHARACTERS, characters_left // max(2, len(_results_in(exchanges[-1]))))
    recent: list[_Exchange] = []
    for exchange in reversed(exchanges):
        shortened = [_with_short_results(message, max_result_length) for message in exchange]
        characters_left -= sum(_length_of(part) for message in shortened for part in message.parts)
        if characters_left < 0 and recent:
            break
        recent.insert(0, shortened)

    older = exchanges[: len(exchanges) - len(recent)]
    summary = [ModelRequest([UserPromptPart(_summary_of(older))])] if older else []
    return [*opening, *summary, *(message for exchange in recent for message in exchange)]


def excerpt(text: str, size: int, length: int) -> str:
    """Return the start of a result, with its whole size in bytes if it has been cut."""
    start = text[:length]
    return start if len(start.encode()) >= size else f"{start}… [cut off: the whole result has {size:,} bytes]"


def _with_short_results(message: ModelMessage, length: int) -> ModelMessage:
    if not isinstance(message, ModelRequest):
        return message
    parts = list(message.parts)
    for index, part in enumerate(parts):
        if type(part) is ToolReturnPart and len(text := part.model_response_str(wrap_if_error=False)) > length:
            short = excerpt(text, len(text.encode()), length)
            content: Any = [short, *part.files] if part.files else short
            parts[index] = replace(part, content=content)
    return replace(message, parts=parts)


def _length_of(part: object) -> int:
    if isinstance(part, ToolReturnPart):
        return len(part.model_response_str())
    if isinstance(part, ToolCallPart):
        return len(part.tool_name) + len(part.args_as_json_str())
    content = getattr(part, "content", None)
    return len(content) if isinstance(content, str) else 0


def _results_in(exchange: _Exchange) -> list[ToolReturnPart]:
    return [part for message in exchange for part in message.parts if isinstance(part, ToolReturnPart)]


def _summary_of(older: Sequence[_Exchange]) -> str:
    lines = [f"Your first {len(older)} turns are compacted. The last tool calls among them were:"]
    for number, exchange in list(enumerate(older, 1))[-MAX_COMPACTED_TURNS:]:
        results = {part.tool_call_id: part.model_response_str() for part in _results_in(exchange)}
        for part in (part for message in exchange for part in message.parts):
            if isinstance(part, ToolCallPart):
                text, arguments = results.get(part.tool_call_id, ""), part.args_as_json_str()[:PREVIEW_CHARACTERS]
                result = excerpt(text, len(text.encode()), PREVIEW_CHARACTERS)
                lines.append(f"{number}. {part.tool_name} {arguments} -> {result}")
            elif isinstance(part, UserPromptPart) and isinstance(part.content, str):
                lines.append(f"{number}. You were told: {part.content[:PREVIEW_CHARACTERS]}")
    return "\n".join(lines)
