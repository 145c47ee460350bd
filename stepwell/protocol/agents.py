"""The messages of an agent's run. As with those in `messages.py`, only ever add a field, with a default.

A run is made of rounds. A round lasts until the agent ends or waits for a person, and the journal records its outcome.
"""

from dataclasses import dataclass, field
from typing import Any

from stepwell.protocol.keys import round_key
from stepwell.protocol.messages import SagaRef


@dataclass(frozen=True)
class AgentInput:
    """What a run begins with, as JSON in pydantic-ai's formats. The journal records it under the run's key."""

    prompt: Any = None
    deps: Any = None
    message_history: Any = None
    deferred_tool_results: Any = None
    usage_limits: Any = None
    conversation: str | None = None
    keeps_messages: bool = False


@dataclass(frozen=True)
class Answer:
    """A person's decision on a tool call."""

    refusal: str | None = None
    arguments: Any = None
    """What the person gave as the approval's value."""


@dataclass(frozen=True)
class AgentCall:
    """Runs an agent until it ends or pauses, unless the journal has that round's outcome."""

    saga: SagaRef
    run: str
    """The run's journal key."""
    number: int
    input: AgentInput | None = None
    """Only the first round has it."""
    answers: dict[str, Answer] = field(default_factory=dict)
    """The decisions on the pauses of the round before, by the place of their tool calls."""
    may_hand_over: bool = False
    """The round is to end now and then, so that its workflow can continue as new."""
    format_1_key: str | None = None
    """The key of this run's first turn, if a worker of format 1 began it."""
    only_recorded: bool = False
    """The run's key has been used. Reply with that run's end, if it stands, and run nothing."""

    @property
    def key(self) -> str:
        return round_key(self.run, self.number)


@dataclass(frozen=True)
class ToolPause:
    """A tool call for a person to decide."""

    name: str
    place: str
    """The number of the model's reply and the call's index in it, such as `3.0`."""
    subject: dict[str, Any]
    schema: dict[str, Any]
    """The JSON Schema of the arguments that the person may change."""
    chosen: dict[str, Any]
    """Those arguments, as the model chose them."""
    step_arguments: Any = None
    """For a step or an effect, the JSON and the notes of the arguments in the subject."""


@dataclass(frozen=True)
class AgentOutcome:
    """The `result` of the reply to an `AgentCall`."""

    has_ended: bool = False
    output: Any = None
    output_notes: Any = None
    usage: Any = None
    messages_key: str | None = None
    pauses: list[ToolPause] = field(default_factory=list)
    is_handed_over: bool = False
    began_in_format_1: bool = False


@dataclass(frozen=True)
class MessagesCall:
    """Reads the messages that a run ended with."""

    key: str
    only_new: bool
