"""The journal's record of an agent's turn, which is one request to the model and its reply.

These rows are the transcript, and old ones must stay readable: only ever add a field, and give it a default.
"""

from typing import Any

from pydantic import BaseModel

TURN_PREFIX = "agent."
CHARACTERS_PER_TOKEN = 4


def turn_key(run: str, number: int) -> str:
    """Return the idempotency key of one turn of a run."""
    return f"{run}.{number}"


class ToolOutcome(BaseModel):
    """The outcome of one tool call: the journal key that holds its result, or else an error to show the model."""

    key: str | None = None
    error: str | None = None


class TurnRequest(BaseModel):
    """The input of one turn. Only the first turn of a run has the prompt and the deps."""

    run: str
    number: int
    scope: str = ""
    """The key of the scope that the run is in, with which its journal keys begin."""
    prompt: str | None = None
    deps: Any = None
    answers: list[ToolOutcome] = []
    """The outcomes of the previous turn's tool calls."""


class ToolCall(BaseModel):
    """A tool call that the model made, after validation. A call that has an `error` is never run."""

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
    """One reply of the model: the tools to call, or the run's output, or why the reply was unusable."""

    calls: list[ToolCall] = []
    is_last: bool = False
    output: Any = None
    output_notes: Any = None
    failure: str | None = None
    input_tokens: int = 0
    output_tokens: int = 0
    messages: list[Any] = []
    """The turn's messages in pydantic-ai's format. They are not sent to the workflow."""


FIELDS_FOR_WORKFLOW = [name for name in Turn.model_fields if name != "messages"]
