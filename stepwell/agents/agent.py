"""A pydantic-ai agent that runs inside a saga."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, reduce
from operator import or_
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast, get_origin, get_type_hints

from stepwell.agents.activity import AgentWorker
from stepwell.agents.inputs import make_input
from stepwell.agents.memory import Phase
from stepwell.agents.program import Program
from stepwell.agents.results import RunResult
from stepwell.agents.rounds import Run
from stepwell.agents.tools import Tool
from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.errors import SetupError
from stepwell.protocol.agents import AgentInput
from stepwell.protocol.values import from_plain
from stepwell.protocol.values.classes import module_name
from stepwell.saga.run_state import current_run
from stepwell.saga.saga import Saga

if TYPE_CHECKING:
    from pydantic_ai import Agent, DeferredToolResults
    from pydantic_ai.messages import ModelMessage, UserContent
    from pydantic_ai.models import Model
    from pydantic_ai.usage import UsageLimits

Deps = TypeVar("Deps")
Output = TypeVar("Output")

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
    "mcp",
    "fastmcp",
}


class DurableAgent(Bundle, Generic[Deps, Output]):
    """A pydantic-ai agent whose every model reply is recorded once, and whose every tool call happens once.

    List it in `steps`, and call `run` from a workflow.

    Args:
        agent: A pydantic-ai `Agent`. It may instead be a function that returns one, which is called when the agent
            first runs, so that other workers need not import pydantic-ai.
        name: The agent's name in the journal. The default is the name of the agent or the function.
        tools: The steps and effects that the model may call, each bare or in a `Tool`.
        repeatable: Those of the agent's own tools, toolsets and output functions that are harmless to run twice. Give
            each as the object, or by its name or id. `"*"` stands for all that are in neither list.
        effects: Those that are not. If a worker dies during one, a person is asked whether it happened.
        output_type: The type of the output. It is required if `agent` is a function.
        turns: The most requests to the model in one run, with those that fail.
        tokens: The budget of input and output tokens for one run.
        context_tokens: About how much of a run's own turns a prompt holds in full. Older ones are compacted. With
            `None`, nothing is.
        phase: The phase whose memory the prompts include. The agent also gets the tool `remember`, which writes it.
        timeout: How long one request to the model may take before it is tried again.
        tool_timeout: How long one of the agent's own tools may take before its outcome counts as unknown.
        approval_timeout: How long a tool call waits for approval before it is refused. By default there is no limit.
        make_deps: Makes the agent's deps in the worker, from the JSON of a run's `deps`. Use it for a client.
        stream: Whether to add the text of each reply to the saga's stream as it comes.

    Attributes:
        name: The agent's name in the journal.

    Raises:
        TypeError: The agent has no name, is a function without an `output_type`, has a tool of its own that is in
            neither list, or has a capability that cannot be resumed.
        ValueError: A budget or a timeout is not above zero, or two tools have the same name.
    """

    def __init__(
        self,
        agent: "Agent[Deps, Output] | Callable[[], Agent[Deps, Output]]",
        *,
        name: str | None = None,
        tools: Iterable[AnyDefinition | Tool] = (),
        repeatable: Iterable[object] = (),
        effects: Iterable[object] = (),
        output_type: type[Output] | None = None,
        turns: int = 25,
        tokens: int = 1_000_000,
        context_tokens: int | None = 50_000,
        phase: Phase[Any] | None = None,
        timeout: timedelta = timedelta(minutes=5),
        tool_timeout: timedelta = timedelta(minutes=10),
        approval_timeout: timedelta | None = None,
        make_deps: Callable[[Any], Deps] | None = None,
        stream: bool = False,
    ) -> None:
        is_lazy = not hasattr(agent, "output_type")
        name = name or getattr(agent, "__name__" if is_lazy else "name", None)
        if not name or (is_lazy and output_type is None):
            raise TypeError("A durable agent needs a name, and one that a function makes needs its output_type.")
        if min(turns, tokens, 1 if context_tokens is None else context_tokens) < 1:
            raise ValueError(f"The budgets of the agent {name} must be above zero.")
        if min(timeout, tool_timeout) <= timedelta(0):
            raise ValueError(f"The timeouts of the agent {name} must be above zero.")
        listed = [tool if isinstance(tool, Tool) else Tool(tool) for tool in tools]
        if phase:
            listed.append(phase.tool)
        if len({tool.name for tool in listed}) < len(listed):
            raise ValueError(f"Two tools of the agent {name} have one name.")

        self.name = name
        caller = sys._getframe(1)
        self._defined_at = (module_name(caller.f_globals["__name__"]), caller.f_lineno)
        self.modules = {caller.f_globals["__name__"], *_PASSTHROUGH_MODULES, *(phase.modules if phase else ())}
        self._program = Program(
            name=name,
            agent_or_factory=agent,
            output_type=output_type or _resolve_output_type(cast(Any, agent).output_type),
            tools={tool.name: tool for tool in listed},
            repeatable=[repeatable] if isinstance(repeatable, str) else list(repeatable),
            effects=[effects] if isinstance(effects, str) else list(effects),
            turns=turns,
            tokens=tokens,
            context_tokens=context_tokens,
            phase=phase,
            timeout=timeout,
            tool_timeout=tool_timeout,
            approval_timeout=approval_timeout,
            make_deps=make_deps,
            streams=stream,
        )
        if not is_lazy:
            self._program.inspect()

    async def run(
        self,
        saga: Saga,
        prompt: "str | Sequence[UserContent] | None",
        *,
        deps: object = None,
        key: str | int | None = None,
        continue_with: Callable[[], Sequence[Any]] | None = None,
        conversation: str | None = None,
        message_history: "Sequence[ModelMessage] | None" = None,
        deferred_tool_results: "DeferredToolResults | None" = None,
        usage_limits: "UsageLimits | None" = None,
    ) -> Output:
        """Run the agent as a scope of a saga, and return its output. A run that fails undoes its own tool calls.

        Args:
            saga: The running saga.
            prompt: The user prompt: a text, or a list of texts, images and files.
            deps: The agent's dependencies, as JSON data, a dataclass or a Pydantic model.
            key: The run's idempotency key. Give one where the order of an agent's runs can vary.
            continue_with: Returns the workflow's arguments for continue-as-new. With it, the workflow continues as new
                once its history is long, and the same call in the next workflow run resumes the agent.
            conversation: Names a conversation of the saga. The run goes on from its messages, and adds its own.
            message_history: The messages to go on from. They take the place of a conversation's.
            deferred_tool_results: As in pydantic-ai, the answers to the `DeferredToolRequests` of an earlier run.
            usage_limits: pydantic-ai's limits, which hold besides the agent's budgets.

        Returns:
            The agent's output.

        Raises:
            StepwellError: The run failed. Its `type` is `BudgetExceeded` if a budget, a usage limit or the workflow's
                history ran out, `ModelRejected` if the provider refused the request, `AgentFailed` if the agent
                raised an exception, `AgentDiverged` if it took another path when it was resumed, or
                `ArgumentMismatch` if it was resumed with another prompt or other deps. A step's failure is raised
                too, but a refusal or an unstorable result goes back to the model.
            SetupError: The agent is not in the worker's `steps`.
        """
        given = make_input(self.name, prompt, deps, conversation, message_history, deferred_tool_results, usage_limits)
        return (await self._run(saga, given, key, continue_with)).output

    async def run_with_result(
        self,
        saga: Saga,
        prompt: "str | Sequence[UserContent] | None",
        *,
        deps: object = None,
        key: str | int | None = None,
        continue_with: Callable[[], Sequence[Any]] | None = None,
        conversation: str | None = None,
        message_history: "Sequence[ModelMessage] | None" = None,
        deferred_tool_results: "DeferredToolResults | None" = None,
        usage_limits: "UsageLimits | None" = None,
    ) -> RunResult[Output]:
        """Do what `run` does, and keep the run's messages and its usage too.

        Args:
            saga: As for `run`.
            prompt: As for `run`.
            deps: As for `run`.
            key: As for `run`.
            continue_with: As for `run`.
            conversation: As for `run`.
            message_history: As for `run`.
            deferred_tool_results: As for `run`.
            usage_limits: As for `run`.

        Returns:
            The output, the usage and the way to the messages.

        Raises:
            StepwellError: As for `run`.
        """
        given = make_input(self.name, prompt, deps, conversation, message_history, deferred_tool_results, usage_limits)
        return await self._run(saga, replace(given, keeps_messages=True), key, continue_with)

    def using(self, *, model: "Model | str | None" = None, timeout: timedelta | None = None) -> Self:
        """Return a copy with another model or timeout, as from settings. List the copy in `steps` in place of this.

        Args:
            model: A pydantic-ai model or its name. `None` keeps the present one.
            timeout: The timeout of one request to the model. `None` keeps the present one.

        Returns:
            The copy. Workflows may go on calling `run` on the original.
        """
        changed, program = copy.copy(self), self._program
        vars(changed).pop("_worker", None)
        changed._program = replace(program, model=model or program.model, timeout=timeout or program.timeout)
        return changed

    @property
    def definitions(self) -> Sequence[AnyDefinition]:
        """The steps and effects that the worker registers: the agent's own, its tools and its phase's steps."""
        program = self._program
        tools = [tool.step for tool in program.tools.values()]
        return [*self._worker.definitions, *tools, *(program.phase.definitions if program.phase else ())]

    def activities(self, define: Callable[..., Any]) -> Sequence[Callable[..., Any]]:
        """Return the activities that run the agent. The plugin calls this."""
        if not self._program.is_lazy:
            try:
                self._program.inspect()  # A decorator may have given the agent a tool since it was wrapped.
            except TypeError as error:
                raise SetupError(str(error)) from None
        return self._worker.activities(define)

    @cached_property
    def _worker(self) -> AgentWorker:
        worker = AgentWorker(self._program)
        for definition in worker.definitions:
            # These have the same code for every agent, so agents are told apart by where they are defined.
            definition.fingerprint = self._defined_at
        return worker

    async def _run(
        self, saga: Saga, given: AgentInput, key: object, continue_with: Callable[[], Sequence[Any]] | None
    ) -> RunResult[Output]:
        current_run().registry.require_step(self._worker.definitions[0])
        outcome = await Run(saga, self._program, given, key, continue_with).to_end()
        output = from_plain(outcome.output, self._program.output_adapter, outcome.output_notes)
        return RunResult(output, self.name, outcome)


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
