"""Choose the part of a run's transcript that goes into one prompt: recent turns whole, and older ones compacted."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import Connection

from stepwell.agents.turns import CHARACTERS_PER_TOKEN, ToolOutcome, Turn, TurnRequest, turn_key
from stepwell.protocol.keys import explicit_key, in_scope, reply_key
from stepwell.protocol.values import Json, as_text
from stepwell.store import transcript

# However long the run is, a prompt is built from no more turns than this, so that each turn costs the same.
MAX_WHOLE_TURNS = 50
MAX_COMPACTED_TURNS = 30
_PREVIEW_CHARACTERS = 200

# The start of each result's JSON and its full size in bytes, by journal key.
_Excerpts = dict[str, tuple[str, int]]


class ToolResult(NamedTuple):
    """What the model is shown for one of its tool calls."""

    text: str
    is_error: bool


@dataclass(frozen=True)
class Exchange:
    """An earlier turn, with a result for each of its tool calls."""

    turn: Turn
    results: list[ToolResult]


@dataclass(frozen=True)
class ContextWindow:
    """Everything from the database that one prompt is built from."""

    state: dict[str, Json]
    """The saga's channels, which hold the agent's memory."""
    first_request: TurnRequest
    opening_messages: list[Any]
    """The run's first message, in pydantic-ai's format. The list is empty in the first turn."""
    compacted: str
    """A summary of the turns before `recent`, with a line for each tool call."""
    recent: list[Exchange]


def load_window(
    connection: Connection, saga_id: str, effect_name: str, request: TurnRequest, tokens: int
) -> ContextWindow:
    """Read the context for a turn from the journal, with as many recent turns as fit in about `tokens`."""
    state = transcript.state(connection, saga_id)
    if request.number == 1:
        return ContextWindow(state, request, [], "", [])

    numbers = range(max(1, request.number - MAX_WHOLE_TURNS - MAX_COMPACTED_TURNS), request.number)
    requests, turns = _read_turns(connection, saga_id, effect_name, request, {1, *numbers})
    requests[request.number] = request
    opening_messages, turns[1].messages = turns[1].messages[:1], turns[1].messages[1:]
    # The outcomes of a turn's tool calls are stored in the next turn's request.
    outcomes = {number: requests[number + 1].answers for number in numbers}

    def read_excerpts(turn_numbers: range, characters: int) -> _Excerpts:
        keys = [outcome.key for number in turn_numbers for outcome in outcomes[number] if outcome.key]
        return transcript.result_previews(connection, saga_id, keys, characters)

    previews = read_excerpts(numbers, _PREVIEW_CHARACTERS)
    characters_left = tokens * CHARACTERS_PER_TOKEN
    # The latest turn is always included, so its results share the budget between them.
    max_result_length = max(_PREVIEW_CHARACTERS, characters_left // max(2, len(request.answers)))
    first_whole = request.number
    for number in reversed(numbers[-MAX_WHOLE_TURNS:]):
        result_sizes = [previews[outcome.key][1] for outcome in outcomes[number] if outcome.key]
        characters_left -= len(as_text(turns[number].messages))
        characters_left -= sum(min(size, max_result_length) for size in result_sizes)
        if characters_left < 0 and first_whole < request.number:
            break
        first_whole = number

    whole = range(first_whole, request.number)
    excerpts = read_excerpts(whole, max_result_length)
    recent = [
        Exchange(turns[number], [_tool_result(outcome, excerpts) for outcome in outcomes[number]]) for number in whole
    ]

    older = range(max(numbers[0], first_whole - MAX_COMPACTED_TURNS), first_whole)
    lines = [f"Your first {first_whole - 1} turns are compacted. The last tool calls among them were:"] if older else []
    for number in older:
        for call, outcome in zip(turns[number].calls, outcomes[number], strict=True):
            arguments = _arguments_as_written(turns[number], call.id)[:_PREVIEW_CHARACTERS]
            lines.append(f"{number}. {call.tool} {arguments} -> {_tool_result(outcome, previews).text}")
    return ContextWindow(state, requests[1], opening_messages, "\n".join(lines), recent)


def _read_turns(
    connection: Connection, saga_id: str, effect_name: str, request: TurnRequest, numbers: set[int]
) -> tuple[dict[int, TurnRequest], dict[int, Turn]]:
    """Return the requests and the replies of these turns, by number."""
    keys = {
        number: in_scope(request.scope, explicit_key(effect_name, turn_key(request.run, number))) for number in numbers
    }
    rows = transcript.rows(connection, saga_id, [*keys.values(), *map(reply_key, keys.values())])
    requests = {number: TurnRequest.model_validate(rows[key].arguments[0]) for number, key in keys.items()}
    turns = {number: Turn.model_validate(rows[reply_key(key)].result) for number, key in keys.items()}
    return requests, turns


def _arguments_as_written(turn: Turn, call_id: str) -> str:
    """Return a call's arguments as the model wrote them, and so without those from the deps."""
    parts = (part for message in turn.messages for part in message["parts"])
    arguments = next(part.get("args") for part in parts if part.get("tool_call_id") == call_id)
    return arguments if isinstance(arguments, str) else as_text(arguments)


def _tool_result(outcome: ToolOutcome, excerpts: _Excerpts) -> ToolResult:
    if outcome.key is None:
        return ToolResult(outcome.error or "", is_error=True)
    text, size = excerpts[outcome.key]
    if len(text.encode()) < size:
        text = f"{text}… [cut off: the whole result has {size:,} bytes]"
    return ToolResult(text, is_error=False)
