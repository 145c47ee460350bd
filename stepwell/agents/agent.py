"""A pydantic-ai agent that runs inside a saga."""

import asyncio
import copy
import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from functools import cached_property, partial, reduce
from importlib.util import find_spec
from operator import or_
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast, get_origin, get_type_hints

from pydantic import TypeAdapter

from stepwell.agents.context_window import load_window
from stepwell.agents.loop import Limits, run_agent
from stepwell.agents.memory import TRACE_CHANNEL, Phase, extend_trace
from stepwell.agents.tools import Tool
from stepwell.agents.turns import TURN_PREFIX, Turn, TurnRequest
from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.definitions.effect import AnyEffect, Attempt, Effect, database_of
from stepwell.definitions.transaction import Transaction, own_channels, write_own_channels
from stepwell.errors import MissingExtra, StepwellError
from stepwell.protocol.values import from_plain, to_plain
from stepwell.protocol.values.classes import module_name
from stepwell.saga.run_state import current_run
from stepwell.saga.saga import Saga

if TYPE_CHECKING:
    from pydantic_ai import Agent
    from pydantic_ai.models import Model

Deps = TypeVar("Deps")
Output = TypeVar("Output")

USAGE_CHANNEL = "_usage"
# A workflow's sandbox shares these libraries with the worker, and does not import them again.
_PASSTHROUGH_MODULES = {
    "pydantic_ai",
    "pydantic_graph",
    "openai",
    "anthropic",
    "anyio",
    "httpx",
    "httpx2",
    "genai_prices",
}


class DurableAgent(Bundle, Generic[Deps, Output]):
    """A pydantic-ai agent whose every model reply is recorded once, and whose every tool call happens once.

    List it in `steps`, and call `run` from a workflow.

    Args:
        agent: A pydantic-ai `Agent` that has no tools of its own. It may instead be a function that returns one, which
            is called at the first request to a model, so that other workers need not import pydantic-ai.
        name: The agent's name in the journal. The default is the name of the agent or the function.
        tools: The steps and effects that the model may call, each bare or in a `Tool`.
        output_type: The type of the output. It is required if `agent` is a function.
        turns: The most model replies in one run.
        tokens: The budget of input and output tokens for one run.
        context_tokens: About how much of the transcript a prompt holds in full. Older turns are compacted.
        phase: The phase whose memory the prompts include. The agent also gets the tool `remember`, which writes it.
        timeout: How long one request to the model may take before it is tried again.
        approval_timeout: How long a tool call waits for approval before it is refused. By default there is no limit.

    Attributes:
        name: The agent's name in the journal.

    Raises:
        TypeError: The agent has no name, has tools of its own, or is a function without an `output_type`.
        ValueError: A budget is below 1, or two tools have the same name.
    """

    def __init__(
        self,
        agent: "Agent[Deps, Output] | Callable[[], Agent[Deps, Output]]",
        *,
        name: str | None = None,
        tools: Iterable[AnyDefinition | Tool] = (),
        output_type: type[Output] | None = None,
        turns: int = 25,
        tokens: int = 1_000_000,
        context_tokens: int = 50_000,
        phase: Phase[Any] | None = None,
        timeout: timedelta = timedelta(minutes=5),
        approval_timeout: timedelta | None = None,
    ) -> None:
        self._agent_or_factory = cast(Any, agent)
        is_lazy = not hasattr(agent, "output_type")
        name = name or getattr(agent, "__name__" if is_lazy else "name", None)
        if not name or (is_lazy and output_type is None):
            raise TypeError("A durable agent needs a name, and one that a function makes needs its output_type.")
        if min(turns, tokens, context_tokens) < 1:
            raise ValueError(f"The budgets of the agent {name} must be above zero.")
        if not is_lazy:
            from stepwell.agents.model_call import require_no_tools

            require_no_tools(self._agent_or_factory)
        listed = [tool if isinstance(tool, Tool) else Tool(tool) for tool in tools]
        if phase:
            listed.append(phase.tool)
        self._tools = {tool.name: tool for tool in listed}
        if len(self._tools) < len(listed):
            raise ValueError(f"Two tools of the agent {name} have one name.")

        self.name = name
        caller = sys._getframe(1)
        self._defined_at = (module_name(caller.f_globals["__name__"]), caller.f_lineno)
        self.modules = {caller.f_globals["__name__"], *_PASSTHROUGH_MODULES, *(phase.modules if phase else ())}
        self._output_type = output_type or _resolve_output_type(self._agent_or_factory.output_type)
        self._limits = Limits(turns, tokens, approval_timeout)
        self._context_tokens = context_tokens
        self._phase = phase
        self._timeout = timeout
        self._model: Model | str | None = None

    async def run(
        self,
        saga: Saga,
        prompt: str,
        *,
        deps: Deps | None = None,
        key: str | int | None = None,
        continue_with: Callable[[], Sequence[Any]] | None = None,
    ) -> Output:
        """Run the agent until it produces its output. If it fails or is cancelled, the saga undoes its tool calls.

        Args:
            saga: The running saga.
            prompt: The user prompt.
            deps: The agent's dependencies, as JSON data or a Pydantic model.
            key: The run's idempotency key. Give one where the order of an agent's runs can vary.
            continue_with: Returns the workflow's arguments for continue-as-new. With it, the workflow continues as new
                once its history is long, and the same call in the next workflow run resumes the agent.

        Returns:
            The agent's output.

        Raises:
            StepwellError: The run failed. Its `type` is `BudgetExceeded` if the turns, the tokens or the workflow's
                history ran out, `ModelRejected` if the provider refused the request, `AgentFailed` if the reply or the
                deps were unusable, or `ArgumentMismatch` if the run was resumed with another prompt or other deps.
                A tool's failure is raised too, but a refusal or an unstorable result goes back to the model.
            SetupError: The agent is not in the worker's `steps`.
        """
        first_request = TurnRequest(run="", number=1, prompt=prompt, deps=to_plain(deps, f"The deps of {self.name}"))
        current_run().registry.require_step(self._turn_effect)
        output, notes = await run_agent(saga, self.name, first_request, key, self._limits, continue_with)
        return cast(Output, from_plain(output, self._output_adapter, notes))

    def using(self, *, model: "Model | str | None" = None, timeout: timedelta | None = None) -> Self:
        """Return a copy with another model or timeout, as from settings. List the copy in `steps` in place of this.

        Args:
            model: A pydantic-ai model or its name. `None` keeps the present one.
            timeout: The timeout of one request to the model. `None` keeps the present one.

        Returns:
            The copy. Workflows may go on calling `run` on the original.
        """
        changed = copy.copy(self)
        for cached in ("_turn_effect", "_agent_and_model"):
            vars(changed).pop(cached, None)
        changed._model = model or self._model
        changed._timeout = timeout or self._timeout
        return changed

    @property
    def definitions(self) -> Sequence[AnyDefinition]:
        """The steps and effects that the worker registers: the turn, the tools and the phase's steps."""
        return [
            self._turn_effect,
            *(tool.step for tool in self._tools.values()),
            *(self._phase.definitions if self._phase else ()),
        ]

    @cached_property
    def _turn_effect(self) -> AnyEffect:
        """The effect that makes one turn. It is repeatable, since a lost reply costs only a second request."""

        async def ask_model(attempt: Attempt, ask: TurnRequest) -> Turn:
            # Importing a provider takes seconds, which must not block the event loop.
            agent, model = await asyncio.to_thread(lambda: self._agent_and_model)
            from stepwell.agents.model_call import take_turn

            load = partial(
                load_window, saga_id=attempt.saga_id, effect_name=effect.name, request=ask, tokens=self._context_tokens
            )
            window = await database_of(attempt).run(load)
            memory = self._phase.in_words(window.state) if self._phase else ""
            return await take_turn(agent, model, self._tools, self._output_adapter, ask, window, memory)

        effect: AnyEffect = Effect(ask_model, name=TURN_PREFIX + self.name, repeatable=True, timeout=self._timeout)
        # Every agent's turn has the same code, so agents are told apart by where they are defined.
        effect.fingerprint = self._defined_at

        @effect.before
        async def enter_phase(tx: Transaction, ask: TurnRequest) -> None:
            if self._phase:
                self._phase.enter(tx)

        @effect.after
        async def record_usage(tx: Transaction, ask: TurnRequest, reply: Turn) -> None:
            added = {"turns": 1, "input_tokens": reply.input_tokens, "output_tokens": reply.output_tokens}
            before = own_channels(tx).get(USAGE_CHANNEL, {})
            usage = {name: before.get(name, 0) + amount for name, amount in added.items()}
            trace = extend_trace(tx, [ask.model_dump(mode="json"), reply.model_dump(mode="json")])
            write_own_channels(tx, {USAGE_CHANNEL: usage, TRACE_CHANNEL: trace})

        return effect

    @cached_property
    def _agent_and_model(self) -> "tuple[Agent[Any, Any], Model]":
        """The pydantic-ai agent and its model, which are created at the first request."""
        if not find_spec("pydantic_ai"):
            raise StepwellError(str(MissingExtra("agents", f"The agent {self.name}")), type="NotConfigured")
        from stepwell.agents.model_call import require_no_tools, resolve_model

        agent = self._agent_or_factory if hasattr(self._agent_or_factory, "output_type") else self._agent_or_factory()
        try:
            require_no_tools(agent)
        except TypeError as error:
            raise StepwellError(str(error), type="AgentFailed") from None
        return agent, resolve_model(agent, self._model)

    @cached_property
    def _output_adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._output_type)


def _resolve_output_type(spec: Any) -> Any:
    """Return the Python type for pydantic-ai's `output_type`, which may also be a list, a marker or a function."""
    if isinstance(spec, list | tuple):
        return reduce(or_, map(_resolve_output_type, spec))
    if inspect.isroutine(spec):
        return get_type_hints(spec).get("return", Any)
    if inspect.isclass(spec) or get_origin(spec):
        return spec
    inner = [getattr(spec, name) for name in ("output", "outputs", "output_function") if hasattr(spec, name)]
    return _resolve_output_type(inner[0]) if inner else spec
