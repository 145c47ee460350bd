"""The journal's record of an agent's turn, which is one request to the model and its reply.

These rows are the transcript, and old ones must stay readable: only ever add a field, and give it a default.
"""

from typing import Any

from pydantic import BaseModel

TURN_PREFIX = "agent."
CHARACTERS_PER_TOKEN = 4


def turn_key(run: str, number: int) -> str:
    """Return the idempotency key of one turn of a run of format 1."""
    return f"{run}.{number}"


class ToolOutcome(BaseModel):
    """In format 1, the journal key that holds a tool call's result, or else an error to show the model."""

    key: str | None = None
    error: str | None = None


class TurnRequest(BaseModel):
    """The input of one turn. Only the first turn of a run has the prompt."""

    run: str
    number: int
    prompt: str | None = None
    replaces: int | None = None
    """The turn whose output was rejected, and is asked for again."""

    # Only format 1 has these.
    scope: str = ""
    """The key of the scope that the run is in, with which its journal keys begin."""
    deps: Any = None
    answers: list[ToolOutcome] = []
    """The outcomes of the previous turn's tool calls."""


class ToolCall(BaseModel):
    """In format 1, a tool call that the model made, after validation. A call that has an `error` is never run."""

    id: str
    tool: str
    error: str | None = None
    step: str | None = None
    arguments: list[Any] = []
    """All of the step's arguments in order, including those from the deps."""
    notes: Any = None
    """The type details that the JSON of the arguments leaves out."""
    needs_approval: bool = False


class Turn(BaseModel):
    """One reply of the model, or why there was none."""

    messages: list[Any] = []
    """The reply in pydantic-ai's format. In format 1 the list also has the run's first request, and any retry."""
    input_tokens: int = 0
    output_tokens: int = 0
    requests: int = 1
    """How many requests it took, with those whose worker died and those to a fallback's other models."""
    failure: str | None = None
    failure_type: str | None = None
    """The type of the run's error, if it is no use to ask again."""
    error: Any = None
    """The exception, as `recorded_errors.py` stores it."""
    retry_at: float | None = None
    """The earliest time at which to ask again, in seconds since the epoch."""

    # Only format 1 has these.
    calls: list[ToolCall] = []
    is_last: bool = False
    output: Any = None
    output_notes: Any = None
