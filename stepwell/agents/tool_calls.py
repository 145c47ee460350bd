"""Run each of an agent's tool calls once, under a key that comes from its place in the model's reply."""

import json
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import ValidationError
from pydantic_ai import ApprovalRequired, CallDeferred, ModelRetry, RunContext, ToolFailed
from pydantic_ai.durable_exec import record_durable_unit
from pydantic_ai.exceptions import SkipToolExecution, ToolRetryError
from pydantic_ai.messages import ToolReturnPart
from pydantic_ai.output import OutputContext
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ToolsetTool, WrapperToolset
from pydantic_core import SchemaValidator, core_schema, to_jsonable_python

from stepwell.agents.approvals import ToolApprovals
from stepwell.agents.calls import InlineSteps, RunCalls
from stepwell.agents.effects import AgentEffects
from stepwell.agents.model_requests import ModelRequests
from stepwell.agents.model_response import place_of
from stepwell.agents.own_tools import OwnTools
from stepwell.agents.tool_outcomes import Outcome, ToolOutcomes, context_for_tool
from stepwell.agents.tools import Tool
from stepwell.agents.turns import SkippedCall, TurnRequest
from stepwell.definitions.definition import AnyDefinition
from stepwell.definitions.effect import Attempt, NotDone
from stepwell.errors import Refused, StepwellError
from stepwell.execution.inline_steps import CURRENT_RUNNER
from stepwell.protocol.messages import Reply
from stepwell.protocol.values import Json, Serialized, Unstorable, as_text
from stepwell.protocol.values.errors import with_error_notes
from stepwell.store.journal import Entry

Work = Callable[[], Awaitable[Any]]

_MODEL_RETRY, _TOOL_FAILED, _APPROVAL_REQUIRED = "model_retry", "tool_failed", "approval_required"
_ANY_ARGUMENTS = SchemaValidator(core_schema.dict_schema())


class ToolCalls:
    """The tool calls and the output functions of one attempt.

    Attributes:
        errors: The exceptions that are recorded outcomes, and so would come again.
    """

    def __init__(
        self, calls: RunCalls, effects: AgentEffects, own: OwnTools, requests: ModelRequests, approvals: ToolApprovals
    ) -> None:
        self.errors: list[Exception] = []
        self._calls, self._effects, self._own, self._requests = calls, effects, own, requests
        self._approvals = approvals
        self._outcomes = ToolOutcomes()
        self._counts: Counter[str] = Counter()
        """How often the tool at each place has been called. An approval or a hook may have it called again."""

    def pending(self, place: str) -> tuple[str, Entry] | None:
        """Return the key and the entry of the next call at a place, if an earlier attempt made it."""
        return self._calls.recorded_at(self._numbered(place))

    async def call_step(self, tool: Tool, arguments: dict[str, Any], context: RunContext[Any]) -> Any:
        """Run a step or an effect for the model, once any approval has been given."""
        place = place_of(context, self._calls.turn)
        if not self._approvals.has_paused(place):
            await self._before_call(place)
        try:
            values = tool.step_arguments(arguments, context.deps)
            encoded = tool.encode(values)
        except Unstorable as error:
            raise ModelRetry(f"Not run, because the arguments are invalid: {error.message}") from None
        encoded = self._approvals.require_for_step(tool, place, values, encoded, is_recorded=bool(self.pending(place)))
        step = self._calls.caller.runtime.registry.step(tool.step.name)
        key = self._take_key(step, place)
        reply = await self._calls.call(step, key, encoded, tool=tool.name, translate=_translate_step_error)
        return self._step_result(step, key, reply)

    async def call_own(
        self, tool: ToolsetTool[Any], context: RunContext[Any], work: Callable[[RunContext[Any]], Awaitable[Any]]
    ) -> Any:
        """Run one of the agent's own tools as an effect."""
        place, own_context = place_of(context, self._calls.turn), context_for_tool(context)
        if not self.pending(place):
            self._approvals.require_for_own(place)
        if not self._approvals.has_paused(place):
            await self._before_call(place)
        effect = self._effects.repeatable_tool if self._own.is_repeatable(tool) else self._effects.tool
        arguments = self._approvals.arguments_of(context, place)
        name = tool.tool_def.name
        outcome = await self._record(effect, place, name, arguments, own_context, partial(work, own_context))
        if outcome.usage:
            context.usage.incr(outcome.usage)
        return self._result_of(outcome, tells_model=True)

    async def process_output(self, context: RunContext[Any], output: OutputContext, value: Any, work: Work) -> Any:
        """Run an output function as an effect. Of validators alone, only a rejection has to be recorded."""
        place = f"{place_of(context, self._calls.turn, output.tool_call)}.output"
        name, arguments = output.function_name or "output", to_jsonable_python(value, fallback=repr)
        if output.has_function or self.pending(place):
            is_repeatable = self._own.is_output_repeatable(output.function_name)
            effect = self._effects.repeatable_tool if is_repeatable else self._effects.tool
            outcome = await self._record(effect, place, name, arguments, context, work)
            return self._result_of(outcome, tells_model=False)

        effect = self._effects.repeatable_tool
        captured = await self._capture(self._calls.key_for(effect, self._numbered(place)), name, context, work)
        if isinstance(captured[0].error, ModelRetry | ToolRetryError | ValidationError):
            outcome = await self._record(effect, place, name, None, context, work, captured)
            return self._result_of(outcome, tells_model=False)
        if captured[0].error and not isinstance(captured[0].error, Unstorable):
            raise captured[0].error
        return captured[0].value

    async def replay(self, context: RunContext[Any], place: str) -> Any:
        """Return the outcome of a call that an earlier attempt made, without its tool."""
        pending = self.pending(place)
        assert pending
        key, entry = pending
        definition = self._calls.caller.runtime.registry.step(entry.name)
        if definition not in (self._effects.tool, self._effects.repeatable_tool):
            self._take_key(definition, place)
            reply = await self._calls.call(definition, key, Serialized([]), translate=_translate_step_error)
            return self._step_result(definition, key, reply)
        outcome = await self._record(definition, place, entry.arguments[0], None, context, None)
        return self._result_of(outcome, tells_model=True)

    def take_skipped(self, context: RunContext[Any]) -> dict[str, SkippedCall]:
        """Return what the model is told of those calls of its last reply whose tools have not run."""
        results = (part for part in context.messages[-1].parts if isinstance(part, ToolReturnPart))
        by_place = {place_of(context, self._calls.turn, part): part for part in results}
        return {
            place: SkippedCall(outcome=part.outcome, content=to_jsonable_python(part.content, fallback=repr))
            for place, part in by_place.items()
            if not self._counts[place]
        }

    async def _before_call(self, place: str) -> None:
        """Give a call that did not run in an earlier attempt the same outcome, and hold a new one to the budget."""
        calls = self._calls
        if self.pending(place):
            return
        if not (later := calls.recorded_request(calls.turn + 1)):
            await self._requests.require_budget()
        elif skipped := TurnRequest.model_validate(later.arguments[0]).skipped.get(place):
            if skipped.outcome == "success":
                raise SkipToolExecution(skipped.content)
            raise (ModelRetry if skipped.outcome == "retried" else ToolFailed)(str(skipped.content))

    def _numbered(self, place: str) -> str:
        return f"{place}-{self._counts[place] + 1}" if self._counts[place] else place

    def _take_key(self, definition: AnyDefinition, place: str) -> str:
        key = self._calls.key_for(definition, self._numbered(place))
        self._counts[place] += 1
        return key

    def _step_result(self, step: AnyDefinition, key: str, reply: Reply) -> Any:
        record_durable_unit(executed=not self._calls.recorded(key))
        if reply.cause:
            error = with_error_notes(reply.cause.as_error(), reply.notes)
            return self._result_of(Outcome(error=error), tells_model=True)
        return step.read_result(reply.result, reply.notes)

    async def _capture(self, key: str, name: str, context: RunContext[Any], work: Work) -> tuple[Outcome, Json]:
        token = CURRENT_RUNNER.set(InlineSteps(self._calls, name, key))
        try:
            return await self._outcomes.capture(context, work)
        finally:
            CURRENT_RUNNER.reset(token)

    async def _record(
        self,
        effect: AnyDefinition,
        place: str,
        name: str,
        arguments: Json,
        context: RunContext[Any],
        work: Work | None,
        captured: tuple[Outcome, Json] | None = None,
    ) -> Outcome:
        """Return the recorded outcome of `work`, after running it if need be. `captured` is one that it has had."""
        calls, ran = self._calls, [captured] if captured else []
        if pending := self.pending(place):
            # The tool stays what it was when the call was reserved.
            effect = calls.caller.runtime.registry.step(pending[1].name)
        key = self._take_key(effect, place)

        async def body(attempt: Attempt) -> Json:
            if not work:
                calls.stop(calls.diverged(f"it no longer makes the call {key}"))
                raise NotDone("its run has taken another path")
            if not captured:
                ran.append(await self._capture(key, name, context, work))
            if isinstance(ran[-1][0].error, ApprovalRequired):
                raise Refused(_APPROVAL_REQUIRED, as_text(to_jsonable_python(ran[-1][0].error.metadata, fallback=repr)))
            return ran[-1][1]

        reply = await calls.call(effect, key, Serialized([name, arguments]), tool=name, body=body)
        record_durable_unit(executed=bool(ran))
        if reply.cause and reply.cause.reason == _APPROVAL_REQUIRED:
            return Outcome(error=ApprovalRequired(json.loads(reply.cause.detail)))
        if reply.cause:
            return Outcome(error=reply.cause.as_error())
        is_own = ran and ran[-1][1] == reply.result
        outcome = ran[-1][0] if is_own else await self._outcomes.replay(context, reply.result)
        if outcome.usage:
            self._requests.add_usage(outcome.usage)
        return outcome

    def _result_of(self, outcome: Outcome, *, tells_model: bool) -> Any:
        """Return or raise a tool's outcome. A refusal leaves the saga able to go on, and the model may do better."""
        error = outcome.error
        if not error:
            return outcome.value
        if tells_model and isinstance(error, Refused):
            if error.reason == _MODEL_RETRY:
                raise ModelRetry(error.detail)
            raise ToolFailed(error.detail if error.reason == _TOOL_FAILED else f"Refused: {error.message}")
        if tells_model and isinstance(error, StepwellError) and error.type == "Unstorable":
            raise ToolFailed(f"Failed: {error.message}")
        self.errors.append(error)
        raise error


@dataclass
class RecordedToolset(WrapperToolset[Any]):
    """All of a run's tools. Its steps record themselves, and any other call is recorded here."""

    tool_calls: ToolCalls
    steps: frozenset[str]

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        if name in self.steps:
            return await super().call_tool(name, tool_args, ctx, tool)
        return await self.tool_calls.call_own(tool, ctx, lambda own: self.wrapped.call_tool(name, tool_args, own, tool))


@dataclass
class ResumedToolset(WrapperToolset[Any]):
    """Keeps a tool that has run from being hidden when the run is resumed, as it may be because it has run."""

    tool_calls: ToolCalls
    calls: RunCalls

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        tools = await super().get_tools(ctx)
        for name in self.calls.tools_recorded_in(self.calls.turn + 1) - tools.keys():
            definition = ToolDefinition(name=name)
            tools[name] = ToolsetTool(toolset=self, tool_def=definition, max_retries=1, args_validator=_ANY_ARGUMENTS)
        return tools

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        if tool.toolset is not self:
            return await super().call_tool(name, tool_args, ctx, tool)
        if not self.tool_calls.pending(place := place_of(ctx, self.calls.turn)):
            raise ModelRetry(f"Unknown tool name: {name!r}.")
        return await self.tool_calls.replay(ctx, place)


def _translate_step_error(error: Exception) -> Exception:
    """Give pydantic-ai's exceptions their meaning in a step. They discard its writes, as any refusal does."""
    if isinstance(error, ModelRetry | ToolFailed):
        return Refused(_MODEL_RETRY if isinstance(error, ModelRetry) else _TOOL_FAILED, error.message)
    if isinstance(error, ApprovalRequired | CallDeferred):
        return StepwellError(
            f"a step cannot raise {type(error).__name__}. Use Tool(..., approval=)", type="AgentFailed"
        )
    return error
