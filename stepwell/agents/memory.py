"""An agent's memory, in channels of its saga's state, so that every checkpoint has it as it was."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from stepwell.agents.tools import Tool
from stepwell.agents.turns import CHARACTERS_IN_A_TOKEN
from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.definitions.event import Model
from stepwell.definitions.step import step
from stepwell.definitions.transaction import Transaction, own_channels, write_own_channels
from stepwell.errors import Refused, problems
from stepwell.protocol.values import Json, as_text, digest, read_state, to_plain, validate_state
from stepwell.saga.saga import Saga
from stepwell.telemetry import meters

SYSTEM, WORKING, TRACE = "_system", "_memory", "_trace"
HAND_OFF_SUFFIX = ".hand_off"
LONGEST_SUMMARY = 4000


@dataclass(frozen=True)
class SystemContext:
    """Read-only. A saga keeps the version that it first used, so a deploy changes only sagas that begin after it."""

    name: str
    version: int
    text: str


class HandOff(BaseModel):
    phase: str
    summary: str


class Scopes(BaseModel):
    """The channel `_memory`."""

    phase: str | None = None
    working: dict[str, Any] = {}
    promoted: dict[str, Any] = {}
    hand_offs: list[HandOff] = []


class Phase(Bundle, Generic[Model]):
    """One stretch of an agent's work, with a working memory that no other phase can read.

    `schema` is that memory's model, each field with a default, and `tokens` its budget. A phase begins when it is first
    written or an agent runs in it, and lasts until `hand_off`. A breach of either raises `Refused`, and is counted.
    """

    def __init__(
        self, name: str, schema: type[Model], *, tokens: int = 2000, system: SystemContext | None = None
    ) -> None:
        try:
            schema()
        except ValidationError as error:
            raise TypeError(f"Each field of {schema.__name__} needs a default ({problems(error)}).") from None
        self.name, self.schema, self.tokens, self.system = name, schema, tokens, system
        self.modules = {sys._getframe(1).f_globals["__name__"], schema.__module__}

        async def read(tx: Transaction) -> dict[str, Any]:
            """Read the working memory."""
            scopes = _scopes(tx)
            if scopes.phase != name and (scopes.phase or any(one.phase == name for one in scopes.hand_offs)):
                raise self._violation("memory_scope", f"the working memory of {name} is read outside that phase")
            return scopes.working

        async def write(tx: Transaction, changes: dict[str, Any]) -> None:
            """Write the working memory."""
            scopes = self.enter(tx)
            write_own_channels(tx, {WORKING: scopes.model_dump() | {"working": self._written(scopes.working, changes)}})

        async def hand_off(tx: Transaction, summary: str, promote: list[str]) -> None:
            """Hand off to the next phase."""
            scopes = self.enter(tx)
            whole = self._plain(read_state(schema, scopes.working), exclude_defaults=False)
            promoted = scopes.promoted | {field: whole[field] for field in promote}
            handed = Scopes(promoted=promoted, hand_offs=[*scopes.hand_offs, HandOff(phase=name, summary=summary)])
            write_own_channels(tx, {WORKING: handed.model_dump(), TRACE: traced(tx, [summary, promote])})

        self._read = step(name=f"memory.{name}.read")(read)
        self._write = step(name=f"memory.{name}.write")(write)
        self._hand_off = step(name=f"memory.{name}{HAND_OFF_SUFFIX}")(hand_off)

    @property
    def definitions(self) -> Sequence[AnyDefinition]:
        return [self._read, self._write, self._hand_off]

    async def read(self, saga: Saga) -> Model:
        return read_state(self.schema, await saga.run(self._read))

    async def write(self, saga: Saga, /, **fields: object) -> None:
        await saga.run(self._write, to_plain(fields, f"The working memory of {self.name}"))

    async def hand_off(self, saga: Saga, summary: str, *, promote: Sequence[str] = ()) -> None:
        """End the phase and clear its working memory. Later prompts get only `summary` and the fields in `promote`."""
        promote = [promote] if isinstance(promote, str) else list(promote)
        if unknown := [field for field in promote if field not in self.schema.model_fields]:
            raise TypeError(f"{self.schema.__name__} has no field {unknown[0]} to promote.")
        await saga.run(self._hand_off, summary[:LONGEST_SUMMARY], promote)

    @cached_property
    def tool(self) -> Tool:
        return _Remember(self._write, self.schema)

    def enter(self, tx: Transaction) -> Scopes:
        """Begin this phase in the step's commit, unless it has begun."""
        scopes = _scopes(tx)
        if scopes.phase not in (None, self.name):
            raise self._violation("memory_scope", f"{self.name} cannot begin until {scopes.phase} has handed off")
        scopes.phase = self.name
        channels: dict[str, Json] = {WORKING: scopes.model_dump()}
        if self.system:
            this = {self.system.name: {"version": self.system.version, "text": self.system.text}}
            channels[SYSTEM] = this | own_channels(tx).get(SYSTEM, {})
        write_own_channels(tx, channels)
        return scopes

    def in_words(self, state: Mapping[str, Json]) -> str:
        """All that a prompt in this phase is told of the saga's memory."""
        scopes = Scopes.model_validate(state.get(WORKING, {}))
        system = state.get(SYSTEM, {}).get(self.system.name, {}).get("text") if self.system else None
        working = (
            self._plain(read_state(self.schema, scopes.working), exclude_defaults=False)
            if scopes.phase == self.name
            else None
        )
        sections = [
            system,
            *(f"Summary of the earlier phase {one.phase}:\n{one.summary}" for one in scopes.hand_offs),
            scopes.promoted and f"Handed on from earlier phases:\n{as_text(scopes.promoted)}",
            working and f"Your working memory, which the tool `remember` changes:\n{as_text(working)}",
        ]
        return "\n\n".join(section for section in sections if section)

    def _written(self, working: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
        if unknown := [field for field in changes if field not in self.schema.model_fields]:
            raise Refused("memory_invalid", f"{self.schema.__name__} has no field {unknown[0]}")
        try:
            written = self._plain(validate_state(self.schema, working | changes), exclude_defaults=True)
        except ValidationError as error:
            raise Refused("memory_invalid", problems(error)) from None
        if (tokens := -(-len(as_text(written).encode()) // CHARACTERS_IN_A_TOKEN)) > self.tokens:
            raise self._violation(
                "memory_budget", f"it would take about {tokens} tokens, and {self.name} has {self.tokens}"
            )
        return written

    def _plain(self, memory: Model, *, exclude_defaults: bool) -> dict[str, Any]:
        return dict(to_plain(memory, f"The working memory of {self.name}", exclude_defaults=exclude_defaults))

    def _violation(self, reason: str, detail: str) -> Refused:
        meters.violations.add(1, {"reason": reason})
        return Refused(reason, detail)


class _Remember(Tool):
    """Its parameters are the fields of the working memory, and only those that the model gives are written."""

    def __init__(self, write: AnyDefinition, schema: type[BaseModel]) -> None:
        super().__init__(write, name="remember")
        self.description = "Set fields of your working memory. Those that you leave out stay as they are."
        fields: dict[str, Any] = {name: (field.annotation, field) for name, field in schema.model_fields.items()}
        vars(self)["arguments"] = create_model("remember", __config__=ConfigDict(extra="forbid"), **fields)

    def _values(self, chosen: BaseModel, deps: Any) -> dict[str, Any]:
        return {"changes": chosen.model_dump(mode="json", exclude_unset=True)}


def traced(tx: Transaction, entry: Json) -> Json:
    """The channel `_trace` with one more entry. It refers to the trace by position and running digest."""
    trace = own_channels(tx).get(TRACE, {"position": 0, "digest": None})
    return {"position": trace["position"] + 1, "digest": digest([trace["digest"], entry])}


def _scopes(tx: Transaction) -> Scopes:
    return Scopes.model_validate(own_channels(tx).get(WORKING, {}))
