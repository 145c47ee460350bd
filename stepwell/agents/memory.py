"""An agent's memory. It lives in channels of the saga's state, so that every checkpoint includes it."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic

from pydantic import BaseModel, ValidationError

from stepwell.agents.tools import RememberTool, Tool
from stepwell.agents.turns import CHARACTERS_PER_TOKEN
from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.definitions.event import Model
from stepwell.definitions.step import step
from stepwell.definitions.transaction import Transaction, own_channels, write_own_channels
from stepwell.errors import Refused, describe_validation_error
from stepwell.protocol.values import Json, as_text, digest, read_state, to_plain, validate_state
from stepwell.saga.saga import Saga
from stepwell.telemetry import meters

SYSTEM_CHANNEL = "_system"
MEMORY_CHANNEL = "_memory"
TRACE_CHANNEL = "_trace"
HAND_OFF_SUFFIX = ".hand_off"
MAX_SUMMARY_LENGTH = 4000


@dataclass(frozen=True)
class SystemContext:
    """Read-only text, such as a policy, that goes into every prompt of a phase.

    A saga keeps the version that it first used, so a deploy affects only the sagas that have not used the context yet.

    Attributes:
        name: The name under which the saga stores the context.
        version: The version, which is stored with the text.
        text: The text that the model is shown.
    """

    name: str
    version: int
    text: str


class HandOff(BaseModel):
    """The summary that a finished phase left for the later ones."""

    phase: str
    summary: str


class MemoryState(BaseModel):
    """The value of the channel `_memory`: the current phase, its working memory, and what earlier phases left."""

    phase: str | None = None
    working: dict[str, Any] = {}
    promoted: dict[str, Any] = {}
    hand_offs: list[HandOff] = []


class Phase(Bundle, Generic[Model]):
    """One stage of an agent's work, with a working memory that no other phase can read.

    A phase begins when it is first written or an agent runs in it, and lasts until `hand_off`. Using it during another
    phase, or exceeding its budget, raises `Refused` and is counted in a metric. List a phase in `steps`, unless an
    agent that is listed there has it.

    Args:
        name: The phase's name, which is part of the names of its steps in the journal.
        schema: The Pydantic model of the working memory. Every field needs a default.
        tokens: The budget of the working memory, estimated at four bytes of JSON to a token.
        system: Read-only text for every prompt in this phase.

    Raises:
        TypeError: A field of `schema` has no default.
    """

    def __init__(
        self, name: str, schema: type[Model], *, tokens: int = 2000, system: SystemContext | None = None
    ) -> None:
        try:
            schema()
        except ValidationError as error:
            raise TypeError(
                f"Each field of {schema.__name__} needs a default ({describe_validation_error(error)})."
            ) from None
        self.name = name
        self.schema = schema
        self.tokens = tokens
        self.system = system
        self.modules = {sys._getframe(1).f_globals["__name__"], schema.__module__}

        async def read(tx: Transaction) -> dict[str, Any]:
            """Read the working memory."""
            memory = _memory_state(tx)
            has_ended = any(hand_off.phase == name for hand_off in memory.hand_offs)
            if memory.phase != name and (memory.phase or has_ended):
                raise self._violation("memory_scope", f"the working memory of {name} is read outside that phase")
            return memory.working

        async def write(tx: Transaction, changes: dict[str, Any]) -> None:
            """Write the working memory."""
            memory = self.enter(tx)
            working = self._apply_changes(memory.working, changes)
            write_own_channels(tx, {MEMORY_CHANNEL: memory.model_dump() | {"working": working}})

        async def hand_off(tx: Transaction, summary: str, promote: list[str]) -> None:
            """Hand off to the next phase."""
            memory = self.enter(tx)
            all_fields = self._with_defaults(memory.working)
            promoted = memory.promoted | {field: all_fields[field] for field in promote}
            after = MemoryState(promoted=promoted, hand_offs=[*memory.hand_offs, HandOff(phase=name, summary=summary)])
            write_own_channels(
                tx, {MEMORY_CHANNEL: after.model_dump(), TRACE_CHANNEL: extend_trace(tx, [summary, promote])}
            )

        self._read = step(name=f"memory.{name}.read")(read)
        self._write = step(name=f"memory.{name}.write")(write)
        self._hand_off = step(name=f"memory.{name}{HAND_OFF_SUFFIX}")(hand_off)

    @property
    def definitions(self) -> Sequence[AnyDefinition]:
        """The steps that read, write and hand off the memory, which the worker registers."""
        return [self._read, self._write, self._hand_off]

    async def read(self, saga: Saga) -> Model:
        """Read the working memory, in a step.

        Args:
            saga: The running saga.

        Returns:
            The memory, as an instance of the schema.

        Raises:
            Refused: Another phase is under way, or this one has ended (`memory_scope`).
        """
        return read_state(self.schema, await saga.run(self._read))

    async def write(self, saga: Saga, /, **fields: object) -> None:
        """Set fields of the working memory, in a step. This begins the phase if it has not begun.

        Args:
            saga: The running saga.
            **fields: The new values. Other fields stay as they are.

        Raises:
            Refused: Another phase is under way (`memory_scope`), the values do not fit the schema (`memory_invalid`),
                or the memory would exceed its budget (`memory_budget`).
        """
        await saga.run(self._write, to_plain(fields, f"The working memory of {self.name}"))

    async def hand_off(self, saga: Saga, summary: str, *, promote: Sequence[str] = ()) -> None:
        """End the phase and clear its working memory, in a step.

        Args:
            saga: The running saga.
            summary: The text that later phases' prompts get. It is cut to 4,000 characters.
            promote: The fields whose values later phases' prompts get too.

        Raises:
            TypeError: The schema has no field of a name in `promote`.
            Refused: Another phase is under way (`memory_scope`).
        """
        promote = [promote] if isinstance(promote, str) else list(promote)
        if unknown := [field for field in promote if field not in self.schema.model_fields]:
            raise TypeError(f"{self.schema.__name__} has no field {unknown[0]} to promote.")
        await saga.run(self._hand_off, summary[:MAX_SUMMARY_LENGTH], promote)

    @cached_property
    def tool(self) -> Tool:
        """The tool `remember`, with which a model writes the working memory. An agent in this phase gets it."""
        return RememberTool(self._write, self.schema)

    def enter(self, tx: Transaction) -> MemoryState:
        """Begin this phase in a step's commit, unless it has begun. An agent does this before each turn.

        Args:
            tx: The step's transaction.

        Returns:
            The saga's memory, now in this phase.

        Raises:
            Refused: Another phase is under way (`memory_scope`).
        """
        memory = _memory_state(tx)
        if memory.phase not in (None, self.name):
            raise self._violation("memory_scope", f"{self.name} cannot begin until {memory.phase} has handed off")
        memory.phase = self.name
        channels: dict[str, Json] = {MEMORY_CHANNEL: memory.model_dump()}
        if self.system:
            current = {self.system.name: {"version": self.system.version, "text": self.system.text}}
            # A version that the saga has already stored wins.
            channels[SYSTEM_CHANNEL] = current | own_channels(tx).get(SYSTEM_CHANNEL, {})
        write_own_channels(tx, channels)
        return memory

    def in_words(self, state: Mapping[str, Json]) -> str:
        """Render the saga's memory as the instructions of a prompt in this phase.

        Args:
            state: The saga's channels.

        Returns:
            The system context, the summaries and promoted fields of earlier phases, and the working memory.
        """
        memory = MemoryState.model_validate(state.get(MEMORY_CHANNEL, {}))
        sections = []
        if self.system and (text := state.get(SYSTEM_CHANNEL, {}).get(self.system.name, {}).get("text")):
            sections.append(text)
        for hand_off in memory.hand_offs:
            sections.append(f"Summary of the earlier phase {hand_off.phase}:\n{hand_off.summary}")
        if memory.promoted:
            sections.append(f"Handed on from earlier phases:\n{as_text(memory.promoted)}")
        if memory.phase == self.name and (working := self._with_defaults(memory.working)):
            sections.append(f"Your working memory, which the tool `remember` changes:\n{as_text(working)}")
        return "\n\n".join(sections)

    def _apply_changes(self, working: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
        """Return the working memory with the changes, or refuse them if they break its schema or its budget."""
        if unknown := [field for field in changes if field not in self.schema.model_fields]:
            raise Refused("memory_invalid", f"{self.schema.__name__} has no field {unknown[0]}")
        try:
            written = self._to_json(validate_state(self.schema, working | changes), exclude_defaults=True)
        except ValidationError as error:
            raise Refused("memory_invalid", describe_validation_error(error)) from None
        tokens = math.ceil(len(as_text(written).encode()) / CHARACTERS_PER_TOKEN)
        if tokens > self.tokens:
            raise self._violation(
                "memory_budget", f"it would take about {tokens} tokens, and {self.name} has {self.tokens}"
            )
        return written

    def _with_defaults(self, working: dict[str, Any]) -> dict[str, Any]:
        return self._to_json(read_state(self.schema, working), exclude_defaults=False)

    def _to_json(self, memory: Model, *, exclude_defaults: bool) -> dict[str, Any]:
        return dict(to_plain(memory, f"The working memory of {self.name}", exclude_defaults=exclude_defaults))

    def _violation(self, reason: str, detail: str) -> Refused:
        """Count a breach of the memory's rules, and return the refusal to raise for it."""
        meters.violations.add(1, {"reason": reason})
        return Refused(reason, detail)


def extend_trace(tx: Transaction, entry: Json) -> Json:
    """Return the channel `_trace` with one more entry. The channel holds only a position and a running digest."""
    trace = own_channels(tx).get(TRACE_CHANNEL, {"position": 0, "digest": None})
    return {"position": trace["position"] + 1, "digest": digest([trace["digest"], entry])}


def _memory_state(tx: Transaction) -> MemoryState:
    return MemoryState.model_validate(own_channels(tx).get(MEMORY_CHANNEL, {}))
