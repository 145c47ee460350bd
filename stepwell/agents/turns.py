"""What the journal records of one turn. Those rows are the transcript, so only ever add a field, with a default."""

from typing import Any

from pydantic import BaseModel

TURN_PREFIX = "agent."
CHARACTERS_IN_A_TOKEN = 4


def turn_key(run: str, number: int) -> str:
    return f"{run}.{number}"


class Answer(BaseModel):
    """What became of one tool call: the journal key that holds its result, or else what to tell the model."""

    key: str | None = None
    error: str | None = None


class Ask(BaseModel):
    """`answers` are to the calls of the turn before. Only the first turn has the prompt and the deps."""

    run: str
    number: int
    prompt: str | None = None
    deps: Any = None
    answers: list[Answer] = []


class Call(BaseModel):
    """One tool call, as checked. With an `error` it is never run."""

    id: str
    tool: str
    error: str | None = None
    step: str | None = None
    arguments: list[Any] = []
    """All of the step's, in order, those from the deps too."""
    notes: Any = None
    """What the JSON of the arguments leaves out."""
    needs_approval: bool = False


class Turn(BaseModel):
    """One reply of the model, and what follows from it."""

    calls: list[Call] = []
    is_last: bool = False
    output: Any = None
    output_notes: Any = None
    failure: str | None = None
    input_tokens: int = 0
    output_tokens: int = 0
    messages: list[Any] = []
    """In pydantic-ai's format. The workflow is not sent these."""


FOR_THE_WORKFLOW = [name for name in Turn.model_fields if name != "messages"]
