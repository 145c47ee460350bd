"""An agent with the settings that a worker runs it under."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from stepwell.agents.memory import Phase
from stepwell.agents.tools import Tool
from stepwell.errors import MissingExtra, StepwellError
from stepwell.protocol.values import Json, as_text
from stepwell.store.errors import describe

if TYPE_CHECKING:
    from pydantic_ai import Agent

    from stepwell.agents.own_tools import OwnTools


@dataclass(frozen=True)
class Program:
    """The arguments of a `DurableAgent`, which describes them."""

    name: str
    agent_or_factory: Any
    output_type: Any
    tools: Mapping[str, Tool]
    repeatable: Sequence[object]
    effects: Sequence[object]
    turns: int
    tokens: int
    context_tokens: int | None
    phase: Phase[Any] | None
    timeout: timedelta
    tool_timeout: timedelta
    approval_timeout: timedelta | None
    make_deps: Callable[[Any], Any] | None
    streams: bool
    model: Any = None

    @property
    def is_lazy(self) -> bool:
        """Whether a function makes the agent."""
        return not hasattr(self.agent_or_factory, "output_type")

    @cached_property
    def agent(self) -> "Agent[Any, Any]":
        """The pydantic-ai agent. Making it may take seconds."""
        if not find_spec("pydantic_ai"):
            raise StepwellError(str(MissingExtra("agents", f"The agent {self.name}")), type="NotConfigured")
        agent: Agent[Any, Any] = self.agent_or_factory() if self.is_lazy else self.agent_or_factory
        return agent

    @cached_property
    def output_adapter(self) -> TypeAdapter[Any]:
        """The adapter by which the output is stored."""
        return TypeAdapter(self.output_type)

    def inspect(self) -> "OwnTools":
        """Return which of the agent's own tools are safe to repeat, or raise `TypeError` if it cannot be run safely."""
        agent = self.agent
        from stepwell.agents.own_tools import inspect_agent

        return inspect_agent(agent, self.name, self.repeatable, self.effects)

    def deps_from(self, data: Json) -> Any:
        """Return the deps of a run that was given this JSON."""
        if self.make_deps:
            return self.make_deps(data)
        try:
            return self._deps_adapter.validate_json(as_text(data), by_alias=False, by_name=True)
        except (ValidationError, PydanticUserError) as error:
            problem = f"its deps do not fit its deps_type: {describe(error)}. For deps that are no data, use make_deps="
            raise StepwellError(problem, type="AgentFailed") from None

    @cached_property
    def _deps_adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(Any if self.agent.deps_type is object else self.agent.deps_type)
