"""The part of a run's transcript that one prompt gets: the newest turns whole, and those before in a line each."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from stepwell.agents.turns import CHARACTERS_IN_A_TOKEN, Answer, Ask, Turn, turn_key
from stepwell.protocol.keys import given_key, reply_key
from stepwell.protocol.values import Json, as_text
from stepwell.store import transcript

# However long the run, a prompt is made from no more rows than this, so each turn costs the same.
MOST_WHOLE_TURNS = 50
MOST_COMPACTED_TURNS = 30
_GIST_CHARACTERS = 200


@dataclass(frozen=True)
class Exchange:
    turn: Turn
    results: list[tuple[str, bool]]
    """For each of its calls, what the model is told, and whether that is an error."""


@dataclass(frozen=True)
class Window:
    state: dict[str, Json]
    first: Ask
    opening: list[Any]
    """The run's first request, in pydantic-ai's format."""
    compacted: str
    recent: list[Exchange]


def load(connection: Connection, saga_id: str, effect_name: str, ask: Ask, tokens: int) -> Window:
    state = transcript.state(connection, saga_id)
    if ask.number == 1:
        return Window(state, ask, [], "", [])

    def key_of(number: int) -> str:
        return given_key(effect_name, turn_key(ask.run, number))

    numbers = range(max(1, ask.number - MOST_WHOLE_TURNS - MOST_COMPACTED_TURNS), ask.number)
    keys = [key for number in {1, *numbers} for key in (key_of(number), reply_key(key_of(number)))]
    rows = transcript.rows(connection, saga_id, keys)
    asks = {number: Ask.model_validate(rows[key_of(number)].arguments[0]) for number in {1, *numbers}} | {
        ask.number: ask
    }
    turns = {number: Turn.model_validate(rows[reply_key(key_of(number))].result) for number in {1, *numbers}}
    opening, turns[1].messages = turns[1].messages[:1], turns[1].messages[1:]
    answers = {number: asks[number + 1].answers for number in numbers}

    def results_of(some: range, characters: int) -> dict[str, tuple[str, int]]:
        wanted = [answer.key for number in some for answer in answers[number] if answer.key]
        return transcript.beginnings(connection, saga_id, wanted, characters)

    gists, room = results_of(numbers, _GIST_CHARACTERS), tokens * CHARACTERS_IN_A_TOKEN
    # The last turn is always there, so its results share the room between them.
    longest = max(_GIST_CHARACTERS, room // max(2, len(ask.answers)))
    first_whole = ask.number
    for number in reversed(numbers[-MOST_WHOLE_TURNS:]):
        room -= len(as_text(turns[number].messages))
        room -= sum(min(gists[answer.key][1], longest) for answer in answers[number] if answer.key)
        if room < 0 and first_whole < ask.number:
            break
        first_whole = number

    whole, older = (
        range(first_whole, ask.number),
        range(max(numbers[0], first_whole - MOST_COMPACTED_TURNS), first_whole),
    )
    results = results_of(whole, longest)
    recent = [Exchange(turns[number], [_told(answer, results) for answer in answers[number]]) for number in whole]
    lines = [
        f"{number}. {call.tool} {_chosen(turns[number], call.id)[:_GIST_CHARACTERS]} -> {_told(answer, gists)[0]}"
        for number in older
        for call, answer in zip(turns[number].calls, answers[number], strict=True)
    ]
    heading = f"Your first {first_whole - 1} turns are compacted. The last tool calls among them were:"
    return Window(state, asks[1], opening, "\n".join([heading, *lines]) if older else "", recent)


def _chosen(turn: Turn, call_id: str) -> str:
    """The arguments as the model wrote them, and so without those from the deps."""
    parts = (part for message in turn.messages for part in message["parts"])
    chosen = next(part.get("args") for part in parts if part.get("tool_call_id") == call_id)
    return chosen if isinstance(chosen, str) else as_text(chosen)


def _told(answer: Answer, results: dict[str, tuple[str, int]]) -> tuple[str, bool]:
    if answer.key is None:
        return answer.error or "", True
    text, size = results[answer.key]
    return text if len(text.encode()) >= size else f"{text}… [cut off: the whole result has {size:,} bytes]", False
