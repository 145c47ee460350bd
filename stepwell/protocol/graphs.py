"""The messages of a graph's run. As with those in `messages.py`, only ever add a field, with a default.

A run is made of rounds. A round lasts until the graph ends or pauses, and the journal records how it ended.
"""

from dataclasses import dataclass, field
from typing import Any

from stepwell.protocol.keys import round_key
from stepwell.protocol.messages import SagaRef


@dataclass(frozen=True)
class RunArguments:
    """What a run begins with. The journal records them under the run's key."""

    thread_id: str
    input: Any
    """As `graphs/values.py` packs it, or as a person typed it if `is_json`."""
    context: Any
    config: dict[str, Any]
    is_json: bool
    """The input, the context and the output are plain JSON."""


@dataclass(frozen=True)
class RoundCall:
    """Runs a graph until it ends or pauses, unless the journal has that round's outcome."""

    saga: SagaRef
    run: str
    """The run's journal key."""
    number: int
    arguments: RunArguments | None = None
    """Only the first round has them."""
    answers: dict[str, Any] = field(default_factory=dict)
    """What pending interrupts are to return, by LangGraph's ids for them."""
    may_complete: bool = False
    """The saga has made no other call, so it can complete in the commit that ends the graph."""
    continues: int = 0
    """If only effects' waits have led to this round, the number of the round whose `invoke` it goes on with."""

    @property
    def key(self) -> str:
        return round_key(self.run, self.number)


@dataclass(frozen=True)
class Pause:
    """An interrupt or a breakpoint, for a person to decide."""

    name: str
    subject: Any
    interrupt_id: str | None = None
    """A breakpoint has none."""
    schema: dict[str, Any] | None = None
    """The JSON Schema of the answer, if the interrupt has one."""
    default: Any = True
    """The answer if the approval has no value."""


@dataclass(frozen=True)
class WaitingEffect:
    """An effect that has no outcome yet, as a `StepCall` needs it."""

    name: str
    key: str
    args: list[Any]
    notes: Any = None


@dataclass(frozen=True)
class RoundOutcome:
    """The `result` of the reply to a `RoundCall`. With no pauses and no effects, the graph has ended."""

    output: Any = None
    pauses: list[Pause] = field(default_factory=list)
    effects: list[WaitingEffect] = field(default_factory=list)
    is_cut_short: bool = False
    """The thread does not show that the round's answers were used, so the next round needs them again."""
    holds_answers: bool = False
    """New answers must wait for the effects, since a resume makes LangGraph forget what the effects' nodes need."""
