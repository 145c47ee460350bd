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

from stepwell.agents import window
from stepwell.agents.loop import Limits, run_agent
from stepwell.agents.memory import TRACE, Phase, traced
from stepwell.agents.tools import Tool
from stepwell.agents.turns import TURN_PREFIX, Ask, Turn
from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.definitions.effect import AnyEffect, Attempt, Effect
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

USAGE = "_usage"
_LIBRARIES = {"pydantic_ai", "pydantic_graph", "openai", "anthropic", "anyio", "httpx", "httpx2", "genai_prices"}


class DurableAgent(Bundle, Generic[Deps, Output]):
    """Each reply of its model is paid for and decided once, and each tool call happens once. List it in `steps`.

    - `agent`: a pydantic-ai `Agent` with no tools of its own. Or a function that makes one when a model is first asked,
      which spares other workers the import; then give `output_type` too.
    - `name`: what the journal calls it; the agent's own by default.
    - `tools`: steps and effects, bare or in a `Tool`.
    - `turns` and `tokens`: the budget of one run, which then fails as `BudgetExceeded`.
    - `context_tokens`: how much of the run a prompt holds whole. What is older is compacted.
    - `phase`: whose memory its prompts get, and its tool `remember` writes.
    - `timeout`: for one reply. `approval_timeout`: for a person; a tool that is not approved by then is refused.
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
        source: Any = agent
        self._source = source
        is_lazy = not hasattr(agent, "output_type")
        name = name or getattr(agent, "__name__" if is_lazy else "name", None)
        if not name or (is_lazy and output_type is None):
            raise TypeError("A durable agent needs a name, and one that a function makes needs its output_type.")
        if min(turns, tokens, context_tokens) < 1:
            raise ValueError(f"The budgets of the agent {name} must be above zero.")
        if not is_lazy:
            from stepwell.agents.asking import require_no_tools

            require_no_tools(self._source)
        listed = [*(tool if isinstance(tool, Tool) else Tool(tool) for tool in tools), *([phase.tool] if phase else [])]
        self._tools = {tool.name: tool for tool in listed}
        if len(self._tools) < len(listed):
            raise ValueError(f"Two tools of the agent {name} have one name.")
        self.name = name
        caller = sys._getframe(1)
        self._made_at = (module_name(caller.f_globals["__name__"]), caller.f_lineno)
        self.modules = {caller.f_globals["__name__"], *_LIBRARIES, *(phase.modules if phase else ())}
        self._output_type = output_type or _returned_by(self._source.output_type)
        self._limits = Limits(turns, tokens, approval_timeout)
        self._context_tokens, self._phase, self._timeout = context_tokens, phase, timeout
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
        """Run the agent to its output. If it fails or is cancelled, the saga undoes what its tools did.

        `deps` must be JSON data or a model. Give a `key` where the order of runs can vary. With `continue_with`, the
        workflow continues as new with those arguments once its history is long, and this call then goes on from there.
        """
        first = Ask(run="", number=1, prompt=prompt, deps=to_plain(deps, f"The deps of {self.name}"))
        current_run().registry.require_step(self._turn)
        output, notes = await run_agent(saga, self.name, first, key, self._limits, continue_with)
        return cast(Output, from_plain(output, self._output_adapter, notes))

    def using(self, *, model: "Model | str | None" = None, timeout: timedelta | None = None) -> Self:
        """A copy with another model or timeout, as from settings. List it in `steps` in place of this one."""
        changed = copy.copy(self)
        for name in ("_turn", "_ready"):
            vars(changed).pop(name, None)
        changed._model, changed._timeout = model or self._model, timeout or self._timeout
        return changed

    @property
    def definitions(self) -> Sequence[AnyDefinition]:
        return [
            self._turn,
            *(tool.step for tool in self._tools.values()),
            *(self._phase.definitions if self._phase else ()),
        ]

    @cached_property
    def _turn(self) -> AnyEffect:
        """A reply that was lost costs a second request and changes nothing, so asking is an effect that may repeat."""

        async def ask_model(attempt: Attempt, ask: Ask) -> Turn:
            agent, model = await asyncio.to_thread(lambda: self._ready)  # importing a provider takes seconds
            from stepwell.agents.asking import take_turn

            load = partial(
                window.load, saga_id=attempt.saga_id, effect_name=turn.name, ask=ask, tokens=self._context_tokens
            )
            seen = await attempt._database.run(load)
            return await take_turn(
                agent,
                model,
                self._tools,
                self._output_adapter,
                ask,
                seen,
                self._phase.in_words(seen.state) if self._phase else "",
            )

        turn: AnyEffect = Effect(ask_model, name=TURN_PREFIX + self.name, repeatable=True, timeout=self._timeout)
        turn.fingerprint = self._made_at  # since every agent's turn has the same code

        @turn.before
        async def enter_phase(tx: Transaction, ask: Ask) -> None:
            if self._phase:
                self._phase.enter(tx)

        @turn.after
        async def count(tx: Transaction, ask: Ask, reply: Turn) -> None:
            more = {"turns": 1, "input_tokens": reply.input_tokens, "output_tokens": reply.output_tokens}
            usage = {name: own_channels(tx).get(USAGE, {}).get(name, 0) + added for name, added in more.items()}
            write_own_channels(
                tx, {USAGE: usage, TRACE: traced(tx, [ask.model_dump(mode="json"), reply.model_dump(mode="json")])}
            )

        return turn

    @cached_property
    def _ready(self) -> "tuple[Agent[Any, Any], Model]":
        if not find_spec("pydantic_ai"):
            raise StepwellError(str(MissingExtra("agents", f"The agent {self.name}")), type="NotConfigured")
        from stepwell.agents.asking import model_for, require_no_tools

        agent = self._source if hasattr(self._source, "output_type") else self._source()
        try:
            require_no_tools(agent)
        except TypeError as error:
            raise StepwellError(str(error), type="AgentFailed") from None
        return agent, model_for(agent, self._model)

    @cached_property
    def _output_adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self._output_type)


def _returned_by(spec: Any) -> Any:
    """The type that pydantic-ai's `output_type` comes to: it may also be a list, a marker or a function."""
    if isinstance(spec, list | tuple):
        return reduce(or_, map(_returned_by, spec))
    if inspect.isroutine(spec):
        return get_type_hints(spec).get("return", Any)
    if inspect.isclass(spec) or get_origin(spec):
        return spec
    inner = [getattr(spec, name) for name in ("output", "outputs", "output_function") if hasattr(spec, name)]
    return _returned_by(inner[0]) if inner else spec
